"""Warnings about what is legal in a program, but is probably a mistake or a risk."""

from collections.abc import Iterator
from dataclasses import dataclass

from emcm.program.masking import holds_secret
from emcm.program.plan import Plan, plan_request
from emcm.program.repeating import harm_of_repeating_step
from emcm.program.source.binary import unknown_field
from emcm.program.source.document import ProgramSource
from emcm.program.steps import CallStep, PatchStep, ReadStep, SetBitsStep, WriteStep, is_compatibility_read
from emcm.program.validation import MAX_NUMBER_BYTES, BitCheck, Validation
from emcm.protocols.pb import program_pb2 as pb


@dataclass(frozen=True, slots=True)
class Advice:
    """One warning, and where in the program's file it applies."""

    file: str
    line: int | None
    text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.text}" if self.line else f"{self.file}: {self.text}"


def advise(source: ProgramSource) -> list[Advice]:
    """Return the warnings about a program, which must have passed `check`."""
    plan = plan_request(source.payload)
    request = pb.C1219Req.FromString(source.payload)
    advice = [Advice(source.name, None, text) for text in _about_request(plan, request)]
    for index, operation in enumerate(request.operations):
        for text in (*_about_order(plan, index), *_about_step(plan, index, operation)):
            advice.append(Advice(source.name, source.line(index), f"operation {index}: {text}"))
    return advice


def _about_request(plan: Plan, request: pb.C1219Req) -> Iterator[str]:
    if plan.expiry_us is not None and plan.expiry_us <= (plan.start_us or 0):
        yield "it expires before it can start, so it will never run; move the expiry"
    if unknown := unknown_field(request):
        yield f"{unknown} is unknown, and endpoints will ignore it; check what built this file"


def _about_order(plan: Plan, index: int) -> Iterator[str]:
    step = plan.steps[index]
    following = plan.steps[index + 1] if index + 1 < len(plan.steps) else None
    if isinstance(step, PatchStep) and not isinstance(following, WriteStep | CallStep):
        yield "the patch is dropped, since no write or procedure comes next; move or remove it"
    comes_after_a_write = plan.first_write is not None and plan.first_write < index
    if is_compatibility_read(step) and comes_after_a_write:
        yield f"operation {plan.first_write} changes the meter before this compatibility read; put it first"


def _about_step(plan: Plan, index: int, operation: pb.Operation) -> Iterator[str]:
    step = plan.steps[index]
    if isinstance(step, ReadStep | WriteStep) and step.offset is None and operation.offset:
        yield f"offset {operation.offset} is ignored, since isFull is true; remove one of them"
    if not isinstance(step, ReadStep) and operation.HasField("validation"):
        yield "its validation is ignored, since it is no read; add an audit read"
    if holds_secret(operation) and (isinstance(step, ReadStep) or operation.tableData):
        yield (
            "it holds or reads a password or key; outputs mask that, but it crosses the radio"
            " and is stored in the fleet's state in the clear, so keep the state and this file private"
        )
    if plan.attempts > 1 and (harm := harm_of_repeating_step(step)):
        yield (
            f"a retry starts from the first operation and can run this procedure again, which {harm};"
            " send it in a program of its own, with no retries"
        )
    if isinstance(step, SetBitsStep) and not step.mask:
        yield "its mask is 0, so it changes nothing; name the bits to set"
    if isinstance(step, ReadStep) and step.validation is not None:
        yield from _about_check(step.validation, step.length)


def _about_check(check: Validation, length: int) -> Iterator[str]:
    """Warn of a check, on a read of `length` bytes, whose outcome hardly depends on the meter."""
    # A check that asks for exact bytes can pass only on that many.
    size = length if check.exact is None or check.negated else len(check.exact)
    if check.numeric and size > MAX_NUMBER_BYTES:
        yield f"the check can never pass, since {size} bytes are no number; read 1 to {MAX_NUMBER_BYTES}"
        return
    verdict = "a comparison can never fail" if check.negated else "the check can never pass"
    for reason in _never_true(check, length):
        yield f"{verdict}, since {reason}"
    if check.negated and _always_true(check, length):
        yield "the check can never pass, since 'not' rules out every value; correct the range or mask"
    if check.exact and len(check.exact) < length:
        yield f"it reads {length} bytes but compares {len(check.exact)}, which match only at a table's end"


def _never_true(check: Validation, length: int) -> Iterator[str]:
    """Yield each reason why a comparison can't be true, leaving `negated` aside."""
    if check.exact == b"":
        yield "it compares with no bytes; give some"
    if check.exact is not None and 0 < length < len(check.exact):
        yield f"it reads {length} of the {len(check.exact)} bytes that it compares; correct the length"
    if check.bits is not None and check.bits.value & ~check.bits.mask:
        yield "the value has bits outside the mask; write it in place, not shifted"
    if not check.numeric:
        return
    largest = _largest_number(length)
    low = max(check.lower or 0, 0)
    high = largest if check.upper is None else min(check.upper, largest)
    if low > high or (check.number is not None and not 0 <= check.number <= largest):
        yield f"what it reads is a number from 0 to {largest:,}; correct the length or the number"
    elif check.number is not None and not check.negated and not low <= check.number <= high:
        yield f"{check.number} is outside its own range; keep the number or the range"


def _always_true(check: Validation, length: int) -> bool:
    """Whether the range or the mask of a check lets every value through."""
    ranged = check.lower is not None or check.upper is not None
    unbounded = (check.lower or 0) <= 0 and (check.upper is None or check.upper >= _largest_number(length))
    return check.bits == BitCheck(mask=0, value=0) or (ranged and unbounded)


def _largest_number(length: int) -> int:
    """Return the largest number that a read of `length` bytes can give. A length of 0 reads to the end."""
    size = min(length or MAX_NUMBER_BYTES, MAX_NUMBER_BYTES)
    return (1 << 8 * size) - 1
