"""A scenario as plain data, which can be drawn, cut down and written out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from emcm.fleet.file import FIRST_ID
from emcm.formats.values import format_duration, parse_bool
from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.program.masking import mask_error
from emcm.scenario.file import FORMAT, Scenario, scenario_of
from emcm.scenario.soak.draft_yaml import text_of, tree_of

T = TypeVar("T")
Data = dict[str, Any]

_IDS_FOR_EACH_ENTRY = 0x100
# The keys whose value may be a list of endpoints.
_TARGETS = ("to", "abort", "flush", "marry", "unlock", "audit", "rollback")


class RandomSource:
    """A repeatable sequence of random choices, for one seed and one purpose."""

    def __init__(self, seed: int, purpose: str) -> None:
        self._key = derive(seed, purpose)
        self._count = 0

    def share(self) -> float:
        """Draw a number in [0, 1)."""
        self._count += 1
        return draw(self._key, self._count)

    def chance(self, share: float) -> bool:
        """Return True that share of the time."""
        return self.share() < share

    def between(self, low: int, high: int) -> int:
        return low + int(self.share() * (high - low + 1))

    def pick(self, choices: Sequence[T]) -> T:
        return choices[self.between(0, len(choices) - 1)]

    def some(self, choices: Sequence[T]) -> list[T]:
        """Draw a few, most or all of `choices`, and never none."""
        share = self.pick((0.2, 0.6, 1.0))
        return [choice for choice in choices if self.chance(share)] or [self.pick(choices)]

    def span_us(self, low_us: int, high_us: int) -> int:
        """Draw a duration. Every order of magnitude between the two is as likely."""
        return max(1, round(low_us * (high_us / low_us) ** self.share() / MILLISECOND)) * MILLISECOND

    def span(self, low_us: int, high_us: int) -> str:
        return format_duration(self.span_us(low_us, high_us))


@dataclass(frozen=True)
class ScenarioDraft:
    """A scenario as dicts and lists.

    Each entry of the fleet's `endpoints` has an int `first_id` and `count`. Steps name endpoints in lists.
    """

    name: str
    fleet: Data
    steps: list[Data] = field(default_factory=list)
    is_strict: bool = False

    @property
    def addresses(self) -> list[int]:
        """The ids of the ANSI endpoints."""
        return self.of_kind("ansi")

    @property
    def has_metering(self) -> bool:
        return parse_bool(str(self.fleet.get("metering", False)))

    def allows_writes(self, addresses: Sequence[int]) -> bool:
        """Whether the fleet lets all of these endpoints change their meters."""
        for entry in self.fleet["endpoints"]:
            is_read_only = not parse_bool(str(entry.get("meter", {}).get("allow_writes", True)))
            if is_read_only and any(address in _ids_of(entry) for address in addresses):
                return False
        return True

    def with_protocol(self, protocols: Sequence[str]) -> list[int]:
        """Return the ANSI endpoints whose meters have one of these protocols."""
        found: list[int] = []
        for entry in self.fleet["endpoints"]:
            protocol = entry.get("meter", {}).get("protocol", "c1218").strip().lower()
            if entry.get("kind", "ansi") == "ansi" and protocol in protocols:
                found += _ids_of(entry)
        return found

    def of_kind(self, kind: str) -> list[int]:
        entries = [entry for entry in self.fleet["endpoints"] if entry.get("kind", "ansi") == kind]
        return [address for entry in entries for address in _ids_of(entry)]

    def keeping(self, addresses: Sequence[int]) -> "ScenarioDraft":
        """Return this scenario with only these endpoints, and only the steps that still reach one."""
        # Dropping a G3 node would move all the others along the line.
        kept = {*addresses, *self.of_kind("g3")}
        entries: list[Data] = []
        for entry in self.fleet["endpoints"]:
            for address in _ids_of(entry):
                follows_a_kept_one = address != entry["first_id"] and address - 1 in kept
                if address in kept and follows_a_kept_one:
                    entries[-1]["count"] += 1
                elif address in kept:
                    entries.append(entry | {"first_id": address, "count": 1})
        steps = [_with_only(step, kept) for step in self.steps]
        reaching = [step for step in steps if all(step.get(key) != [] for key in _TARGETS)]
        return replace(self, fleet=self.fleet | {"endpoints": entries}, steps=reaching)

    def text(self, failed: str | None = None) -> str:
        """Write it as a scenario file. `failed` names the invariant, in a replay file."""
        return text_of(self.document(failed))

    def scenario(self, file: str, failed: str | None = None) -> Scenario:
        """Return the scenario that `file` would give if it held `text(failed)`. Raises InputError."""
        try:
            return scenario_of(tree_of(self.document(failed), file))
        except InputError as error:
            raise mask_error(error, self.text(failed).encode()) from None

    def document(self, failed: str | None = None) -> Data:
        """Return the keys of its file, in their order, with the endpoints' ids as users write them."""
        document: Data = {"format": FORMAT, "name": self.name}
        if failed:
            document["failed"] = failed
        if self.is_strict:
            document["strict"] = True
        entries = [
            entry | {"first_id": format_endpoint(entry["first_id"])} for entry in self.fleet["endpoints"]
        ]
        document["fleet"] = self.fleet | {"endpoints": entries}
        document["steps"] = [_with_written_targets(step) for step in self.steps]
        return document


def first_id_of_entry(index: int) -> int:
    """Return the first id of a drawn fleet's entry. An id then shows which entry an endpoint is in."""
    return FIRST_ID + _IDS_FOR_EACH_ENTRY * index


def _ids_of(entry: Data) -> range:
    return range(entry["first_id"], entry["first_id"] + entry["count"])


def _is_target(key: str, value: object) -> bool:
    return key in _TARGETS and isinstance(value, list)


def _with_only(step: Data, kept: set[int]) -> Data:
    """Return a step with only the `kept` endpoints in its lists."""
    return {
        key: [address for address in value if address in kept] if _is_target(key, value) else value
        for key, value in step.items()
    }


def _with_written_targets(step: Data) -> Data:
    """Return a step with each list of endpoints as the text that `--to` takes."""
    return {
        key: ",".join(map(format_endpoint, value)) if _is_target(key, value) else value
        for key, value in step.items()
    }
