"""Finding the runs of steps whose every reply is known in advance, unless a step fails.

Those are short writes, and short compatibility or audit reads of exact bytes. Their requests are encoded once
for all meters, and the executor sends them with `Session.send_expected`.
"""

from dataclasses import dataclass
from itertools import groupby, islice

from emcm.client.expected import ExpectedExchanges
from emcm.client.tables import is_one_plain_read
from emcm.program.steps import PatchStep, ReadStep, Step, WriteStep, is_compatibility_read
from emcm.protocols.c1218 import secrecy, services
from emcm.protocols.c1219.config import GENERAL_CONFIG

# The most bytes that a step of a batch reads or writes. A longer one spends its time on the bytes themselves.
MOST_BYTES = 256
# A batch runs only if the response has room for all of its results, so it is kept short.
MOST_STEPS = 64

# A request, and the reply that it gets if its step succeeds.
_Exchange = tuple[bytes, bytes]


@dataclass(frozen=True, slots=True)
class Batch:
    """Steps that follow each other, and the one exchange that each of them makes if it succeeds."""

    indices: range
    steps: tuple[Step, ...]
    expected: ExpectedExchanges

    def is_part_of(self, steps: tuple[Step, ...]) -> bool:
        """Return whether its steps are at its indices. A cut-down plan has the whole one's batches."""
        return steps[self.indices.start : self.indices.stop] == self.steps


def find_batches(steps: tuple[Step, ...], first_write: int | None) -> dict[int, Batch]:
    """Return a program's batches, by the index of their first step.

    The executor has work of its own before the first write and after the compatibility reads, so no batch
    runs across those places.
    """
    exchanges = [_exchange_of(step, previous) for step, previous in zip(steps, (None, *steps), strict=False)]

    def kind_of(index: int) -> tuple[bool, bool, bool]:
        is_known = exchanges[index] is not None
        is_before_writes = first_write is None or index < first_write
        return is_known, is_before_writes, is_compatibility_read(steps[index])

    batches = {}
    for _, group in groupby(range(len(steps)), kind_of):
        while alike := list(islice(group, MOST_STEPS)):
            indices = range(alike[0], alike[-1] + 1)
            span = slice(indices.start, indices.stop)
            known = [exchange for exchange in exchanges[span] if exchange is not None]
            if len(known) > 1:
                batches[indices.start] = Batch(indices, steps[span], ExpectedExchanges(known))
    return batches


def _exchange_of(step: Step, previous: Step | None) -> _Exchange | None:
    """Return the one exchange with which a step succeeds, if that is the same on every meter."""
    if not isinstance(step, ReadStep | WriteStep) or not secrecy.is_plain_table(step.table):
        return None
    if isinstance(step, ReadStep):
        return _exchange_of_read(step)
    is_patched = isinstance(previous, PatchStep)
    # A write to ST0 has to drop the client's copy of that table.
    if is_patched or step.table == GENERAL_CONFIG or len(step.data) > MOST_BYTES:
        return None
    if step.offset is None:
        return services.write(step.table, step.data), services.OK
    return services.write_offset(step.table, step.offset, step.data), services.OK


def _exchange_of_read(step: ReadStep) -> _Exchange | None:
    validation = step.validation
    if validation is None or validation.exact is None or validation.numeric:
        return None
    if step.offset is None or not is_one_plain_read(step.table, step.offset, step.length, MOST_BYTES):
        return None
    # With no number to compare, the byte order does not matter.
    if len(validation.exact) != step.length or not validation.passes(validation.exact, "little"):
        return None
    return services.read_offset(step.table, step.offset, step.length), services.read_reply(validation.exact)
