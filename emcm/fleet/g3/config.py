"""A fleet's G3 network as it is to be built."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from emcm.controller import targets
from emcm.g3.settings import ModemSettings, PollingSettings
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints
from emcm.media.plc.line import PowerLineSettings
from emcm.models.profile import Profile

KIND = "g3"


@dataclass(frozen=True, slots=True, eq=False)
class G3EndpointSpec:
    group: str
    addresses: range
    profile: Profile
    modem: ModemSettings
    password: bytes | None = field(repr=False)


@dataclass(frozen=True, slots=True)
class G3Config:
    specs: tuple[G3EndpointSpec, ...]
    wiring: PowerLineSettings
    polling: PollingSettings

    def by_address(self) -> dict[int, G3EndpointSpec]:
        """In id order, which is also the order of their distance from the coordinator."""
        batches = sorted(self.specs, key=lambda batch: batch.addresses.start)
        return {address: batch for batch in batches for address in batch.addresses}

    def roster(self) -> dict[int, tuple[str, str]]:
        return {address: (batch.group, KIND) for address, batch in self.by_address().items()}

    def resolve(self, to: str, ansi: Mapping[str, Sequence[int]]) -> list[int]:
        """The endpoints of either kind that `to` names."""
        groups = {name: list(members) for name, members in ansi.items()}
        for batch in self.specs:
            groups.setdefault(batch.group, []).extend(batch.addresses)
        return targets.resolve(to, groups)

    def resolve_ansi(self, to: str, ansi: Mapping[str, Sequence[int]]) -> list[int]:
        """`all` leaves the G3 endpoints out, if there are others. Naming one is an error."""
        ours, chosen = self.by_address(), self.resolve(to, ansi)
        named = ",".join(part for part in to.split(",") if part.strip().lower() != targets.ALL)
        aimed_at = chosen if not ansi else self.resolve(named, ansi) if named else []
        if refused := [address for address in aimed_at if address in ours]:
            raise InputError(
                "a G3 endpoint speaks DLMS and has no C12.19 tables, so it takes no program sequence "
                f"or ANSI request: {list_endpoints(refused)}",
                "leave it out with --to, and see `fleetctl g3 status`",
            )
        return [address for address in chosen if address not in ours]
