"""Working out what a marriage file would do to a fleet. Nothing is changed here.

A marriage says which meter an endpoint is on. A row adds an endpoint, gives one another meter, or removes
one. `emcm.fleet.imported_devices` then plugs the devices in.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from emcm.controller.inventory.stored import (
    ADDED_GROUP,
    DEFAULT_METER_TYPE,
    REMOVED,
    Inventory,
    InventoryDevice,
    factory_serial,
)
from emcm.formats.spreadsheet_damage import looks_rewritten, may_be_date_from, meanings
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.models.profile import Profile
from emcm.protocols.pb import operate_pb2 as pb


@dataclass(frozen=True, slots=True, kw_only=True)
class FleetDevices:
    """A fleet's devices before an import. Here a profile of None stands for a real meter."""

    inventory: Inventory
    present: Mapping[int, Profile | None]  # the ANSI endpoints that the fleet has now
    in_fleet_file: Mapping[int, Profile | None]  # as the file has them, even if removed or changed since
    g3: Collection[int]
    busy: Collection[int]
    most_endpoints: int
    # Returns the profile of a meter type, or raises InputError.
    find_profile: Callable[[str], Profile]
    # Whether an emulated meter can show a serial number.
    takes_serial: Callable[[Profile, str], bool]
    # The serial number that the controller has for an endpoint, or an empty one.
    reported_serial: Callable[[int], str]


@dataclass(slots=True)
class MarriageChanges:
    """What a file changes, by endpoint, and how many of its rows change nothing."""

    added: dict[int, InventoryDevice] = field(default_factory=dict)
    changed: dict[int, InventoryDevice] = field(default_factory=dict)
    removed: dict[int, InventoryDevice] = field(default_factory=dict)
    unchanged: int = 0

    @property
    def devices(self) -> dict[int, InventoryDevice]:
        return self.added | self.changed | self.removed


class MarriagePlanner:
    """Checks one marriage file against a fleet, row by row and then as a whole."""

    def __init__(self, fleet: FleetDevices) -> None:
        self._fleet = fleet
        self._changes = MarriageChanges()

    def plan(self, file: pb.Marriages) -> MarriageChanges:
        """Return what the file would change. Raises InputError, with the line, for the first bad row."""
        sheet = file.sheet
        rows = zip(sheet.lines, sheet.endpoints, file.serials, file.types, file.removals, strict=True)
        for line, address, serial, meter_type, is_removal in rows:
            try:
                if address in self._fleet.g3:
                    raise InputError(f"{format_endpoint(address)} is a G3 endpoint", "those are not imported")
                if is_removal:
                    self._remove(address, serial)
                else:
                    self._marry(address, serial, meter_type)
            except InputError as error:
                raise InputError(error.cause, error.fix, file=sheet.file, line=line) from None
        self._check_serials_are_unique(sheet)
        if not file.trust_serials:
            self._check_serials_are_undamaged(sheet)
        self._check_fleet_size(sheet)
        if self._changes.added and ADDED_GROUP in self._fleet.inventory.groups:
            raise InputError(f"added devices join the group '{ADDED_GROUP}'", "remove the one you imported")
        return self._changes

    def _remove(self, address: int, serial: str) -> None:
        if address not in self._fleet.present:
            if self._fleet.inventory.devices.get(address) != REMOVED:
                raise InputError(f"there is no endpoint {format_endpoint(address)}", "remove the row")
            self._changes.unchanged += 1
            return
        known = self._serial(address)
        if known and not self._has_serial(address, serial):
            cause = f"{format_endpoint(address)} is married to meter {quoted(known)}, not {quoted(serial)}"
            raise InputError(cause, "check the row")
        self._check_idle(address)
        self._changes.removed[address] = REMOVED

    def _marry(self, address: int, serial: str, meter_type: str) -> None:
        """Plan a row that adds an endpoint, or that gives one another serial number or meter type."""
        fleet = self._fleet
        is_present = address in fleet.present
        if not (serial or is_present or address in fleet.in_fleet_file):
            raise InputError(f"{format_endpoint(address)} has no meter serial", "fill it in")
        profile = self._new_profile(address, meter_type)
        if is_present and self._has_serial(address, serial):
            if profile is None or _is_same_model(profile, fleet.present[address]):
                self._changes.unchanged += 1
                return
            serial = fleet.inventory.serial(address) or ""
        if serial and profile is not None and not fleet.takes_serial(profile, serial):
            raise InputError(f"ST1 of {quoted(profile.name)} can't hold the serial number {quoted(serial)}")

        device = InventoryDevice(serial, self._type_to_store(address, profile, meter_type))
        if is_present:
            self._check_idle(address)
            self._changes.changed[address] = device
        else:
            self._changes.added[address] = device

    def _new_profile(self, address: int, meter_type: str) -> Profile | None:
        """Return the profile that a row gives its meter. None for a real meter, whose type can't change."""
        fleet = self._fleet
        if address in fleet.present:
            profile = fleet.present[address]
        elif address in fleet.in_fleet_file:
            profile = fleet.in_fleet_file[address]
        else:
            return fleet.find_profile(meter_type or DEFAULT_METER_TYPE)
        if profile is None or meter_type in ("", profile.name):
            return profile
        return fleet.find_profile(meter_type)

    def _type_to_store(self, address: int, profile: Profile | None, meter_type: str) -> str:
        """Return the meter type for the inventory. It is empty where the fleet file's will do."""
        if profile is None or _is_same_model(profile, self._fleet.in_fleet_file.get(address)):
            return ""
        return meter_type or self._fleet.inventory.devices.get(address, REMOVED).meter_type or profile.name

    def _serial(self, address: int) -> str:
        """Return the serial number of a present endpoint's meter. Empty for a real one, unless imported."""
        if imported := self._fleet.inventory.serial(address):
            return imported
        is_real = self._fleet.present[address] is None
        return "" if is_real else factory_serial(address)

    def _has_serial(self, address: int, serial: str) -> bool:
        """Whether a row's serial number, which may be left empty, is that of the meter which is there."""
        known = self._serial(address)
        # A spreadsheet strips the zeros from a factory serial number, and that is no new meter.
        return serial in ("", known) or serial.zfill(len(known)) == known == factory_serial(address)

    def _check_idle(self, address: int) -> None:
        if address in self._fleet.busy:
            raise InputError(f"{format_endpoint(address)} is busy", "wait for its campaign, or abort it")

    def _check_fleet_size(self, sheet: pb.Sheet) -> None:
        fleet = self._fleet
        size = len(fleet.present) + len(self._changes.added) - len(self._changes.removed)
        if not 0 < size + len(fleet.g3) <= fleet.most_endpoints:
            cause = f"this would leave {size:,} endpoints"
            raise InputError(cause, f"a fleet has 1 to {fleet.most_endpoints:,}", file=sheet.file)

    def _check_serials_are_unique(self, sheet: pb.Sheet) -> None:
        """Refuse a meter with two endpoints. It looks at the outcome, so two endpoints can swap meters."""
        devices = self._changes.devices
        owners = {self._serial(address): address for address in self._fleet.present if address not in devices}
        for line, address in zip(sheet.lines, sheet.endpoints, strict=True):
            serial = devices.get(address, REMOVED).serial
            if not serial:
                continue
            owner = owners.setdefault(serial, address)
            if owner != address:
                cause = f"meter {quoted(serial)} is also married to {format_endpoint(owner)}"
                raise InputError(cause, "give each endpoint its own", file=sheet.file, line=line)

    def _check_serials_are_undamaged(self, sheet: pb.Sheet) -> None:
        """Refuse a new serial number that looks like a spreadsheet's version of one that it displaces."""
        devices = self._changes.devices
        old_serials = {
            address: self._serial(address) or self._fleet.reported_serial(address)
            for address in self._changes.changed | self._changes.removed
        }
        displaced = set(old_serials.values())
        # A meter may also have moved to another endpoint of the file.
        gone = sorted(displaced - {device.serial for device in devices.values()})
        gone_by_meaning = {meaning: serial for serial in gone for meaning in meanings(serial)}

        for line, address in zip(sheet.lines, sheet.endpoints, strict=True):
            serial = devices.get(address, REMOVED).serial
            if not serial or serial in displaced:
                continue
            originals = []
            if gone:
                originals = [gone_by_meaning[each] for each in meanings(serial) if each in gone_by_meaning]
            if may_be_date_from(old_serials.get(address, ""), serial):
                originals.append(old_serials[address])
            if originals:
                cause = f"a spreadsheet may have made {quoted(serial)} of meter {quoted(min(originals))}"
            elif looks_rewritten(serial):
                cause = f"{quoted(serial)} looks like a spreadsheet's work, and not like a serial number"
            else:
                continue
            fix = "format the column as text and enter it again, or give --trust-serials if it is right"
            raise InputError(cause, fix, file=sheet.file, line=line)


def _is_same_model(profile: Profile, other: Profile | None) -> bool:
    return other is not None and profile.name == other.name and profile.mode == other.mode
