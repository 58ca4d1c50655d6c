"""A fleet's G3 network as it is to be built."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from emcm.controller import targets
from emcm.controller.inventory.roster import G3_METER, RosterEntry
from emcm.g3.settings import ModemSettings, PollingSettings
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints
from emcm.media.plc.line import PowerLineSettings
from emcm.models.profile import Profile

# The `kind` of a G3 entry in the fleet file.
KIND = "g3"


@dataclass(frozen=True, slots=True, eq=False)
class G3EndpointSpec:
    """One G3 entry of the fleet file: endpoints with one group, one profile and one kind of modem."""

    group: str
    addresses: range
    profile: Profile
    modem: ModemSettings
    password: bytes | None = field(repr=False)


@dataclass(frozen=True, slots=True)
class G3Config:
    """The endpoints of the power line, the line itself, and how the coordinator polls."""

    specs: tuple[G3EndpointSpec, ...]
    line_settings: PowerLineSettings
    polling: PollingSettings

    def by_address(self) -> dict[int, G3EndpointSpec]:
        """Return each endpoint's spec in id order. Higher ids are further from the coordinator."""
        specs = sorted(self.specs, key=lambda spec: spec.addresses.start)
        return {address: spec for spec in specs for address in spec.addresses}

    def roster(self) -> dict[int, RosterEntry]:
        return {address: RosterEntry(spec.group, G3_METER) for address, spec in self.by_address().items()}

    def resolve(self, to: str, ansi_groups: Mapping[str, Sequence[int]]) -> list[int]:
        """Return the endpoints of either kind that a `--to` list names."""
        groups = {name: list(members) for name, members in ansi_groups.items()}
        for spec in self.specs:
            groups.setdefault(spec.group, []).extend(spec.addresses)
        return targets.resolve(to, groups)

    def resolve_ansi(self, to: str, ansi_groups: Mapping[str, Sequence[int]]) -> list[int]:
        """Return the ANSI endpoints that a `--to` list names. Raises InputError if it names a G3 one.

        `all` leaves the G3 endpoints out, unless the fleet has no others.
        """
        g3_endpoints = self.by_address()
        chosen = self.resolve(to, ansi_groups)
        without_all = ",".join(part for part in to.split(",") if part.strip().lower() != targets.ALL)
        if not ansi_groups:
            named = chosen
        elif without_all:
            named = self.resolve(without_all, ansi_groups)
        else:
            named = []
        if refused := [address for address in named if address in g3_endpoints]:
            raise InputError(
                "a G3 endpoint speaks DLMS and has no C12.19 tables, so it takes no program sequence "
                f"or ANSI request: {list_endpoints(refused)}",
                "leave it out with --to, and see `fleetctl g3 status`",
            )
        return [address for address in chosen if address not in g3_endpoints]
