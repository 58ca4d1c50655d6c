"""What a marriage file would do to a fleet. Nothing is changed here."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache, partial

from emcm.controller.inventory.stored import ADDED_GROUP, REMOVED, InventoryDevice, factory_serial
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.fleet.file import MOST_ENDPOINTS
from emcm.fleet.inventory_overlay import DEFAULT_TYPE, find_profile
from emcm.formats.spreadsheet_damage import looks_rewritten, may_be_date_from, meanings
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.meter.live_tables import takes_serial
from emcm.models.profile import Profile
from emcm.protocols.pb import operate_pb2 as pb


@dataclass(slots=True)
class MarriageChanges:
    added: dict[int, InventoryDevice] = field(default_factory=dict)
    changed: dict[int, InventoryDevice] = field(default_factory=dict)
    removed: dict[int, InventoryDevice] = field(default_factory=dict)
    unchanged: int = 0

    @property
    def devices(self) -> dict[int, InventoryDevice]:
        return self.added | self.changed | self.removed

    def counts(self) -> dict[str, int]:
        sizes = {"added": len(self.added), "changed": len(self.changed), "removed": len(self.removed)}
        return sizes | {"unchanged": self.unchanged}


class MarriagePlanner:
    def __init__(self, layout: FleetConfig, busy: Collection[int], reported: Callable[[int], str]) -> None:
        """`reported` gives the serial number that the controller has for an endpoint, or an empty one."""
        self._reported = reported
        self._register, self._busy, self._present = layout.inventory, busy, layout.by_address()
        filed = layout.inventory.filed
        self._homes = {address: batch for batch in filed for address in batch.addresses}
        self._others = layout.g3.roster() if layout.g3 else {}
        self._profile = cache(partial(find_profile, filed=filed))
        self._changes = MarriageChanges()

    def plan(self, file: pb.Marriages) -> MarriageChanges:
        sheet, changes = file.sheet, self._changes
        rows = zip(sheet.lines, sheet.endpoints, file.serials, file.types, file.removals, strict=True)
        for line, address, serial, meter_type, removal in rows:
            try:
                if address in self._others:
                    raise InputError(f"{format_endpoint(address)} is a G3 endpoint", "those are not imported")
                if removal:
                    self._remove(address, serial)
                else:
                    self._marry(address, serial, meter_type)
            except InputError as error:
                raise InputError(error.cause, error.fix, file=sheet.file, line=line) from None
        self._check_serials(sheet)
        if not file.trust_serials:
            self._check_undamaged(sheet)
        size = len(self._present) + len(changes.added) - len(changes.removed)
        if not 0 < size + len(self._others) <= MOST_ENDPOINTS:
            cause = f"this would leave {size:,} endpoints"
            raise InputError(cause, f"a fleet has 1 to {MOST_ENDPOINTS:,}", file=sheet.file)
        if changes.added and ADDED_GROUP in self._register.groups:
            raise InputError(f"added devices join the group '{ADDED_GROUP}'", "remove the one you imported")
        return changes

    def _remove(self, address: int, serial: str) -> None:
        if address not in self._present:
            if self._register.devices.get(address) != REMOVED:
                raise InputError(f"there is no endpoint {format_endpoint(address)}", "remove the row")
            self._changes.unchanged += 1
            return
        if (known := self._serial(address)) and not self._has_serial(address, serial):
            cause = f"{format_endpoint(address)} is married to meter {quoted(known)}, not {quoted(serial)}"
            raise InputError(cause, "check the row")
        self._check_idle(address)
        self._changes.removed[address] = REMOVED

    def _marry(self, address: int, serial: str, meter_type: str) -> None:
        now = self._present.get(address)
        batch = now or self._homes.get(address)
        if batch is None and not serial:
            raise InputError(f"{format_endpoint(address)} has no meter serial", "fill it in")
        profile = self._profile_for(batch, meter_type)
        if now is not None and self._has_serial(address, serial):
            if profile is None or _same(profile, now.meter):
                self._changes.unchanged += 1
                return
            serial = self._register.serial(address) or ""
        if serial and profile is not None and not takes_serial(profile, serial):
            raise InputError(f"ST1 of {quoted(profile.name)} can't hold the serial number {quoted(serial)}")
        if now is not None:
            self._check_idle(address)
        changes = self._changes.added if now is None else self._changes.changed
        changes[address] = InventoryDevice(serial, self._stored_type(address, profile, meter_type))

    def _profile_for(self, batch: EndpointSpec | None, meter_type: str) -> Profile | None:
        """None for a real meter, which is what it is."""
        if batch is None:
            return self._profile(meter_type or DEFAULT_TYPE)
        if isinstance(batch.meter, RealMeter):
            return None
        if meter_type in ("", batch.meter.name):
            return batch.meter
        return self._profile(meter_type)

    def _stored_type(self, address: int, profile: Profile | None, meter_type: str) -> str:
        home = self._homes.get(address)
        if profile is None or (home is not None and _same(profile, home.meter)):
            return ""
        return meter_type or self._register.devices.get(address, REMOVED).meter_type or profile.name

    def _serial(self, address: int) -> str:
        batch = self._present.get(address)
        real = batch is not None and isinstance(batch.meter, RealMeter)
        return self._register.serial(address) or ("" if real else factory_serial(address))

    def _has_serial(self, address: int, serial: str) -> bool:
        """A spreadsheet strips the zeros from a factory serial number, and that is no new meter."""
        known = self._serial(address)
        return serial in ("", known) or serial.zfill(16) == known == factory_serial(address)

    def _check_idle(self, address: int) -> None:
        if address in self._busy:
            raise InputError(f"{format_endpoint(address)} is busy", "wait for its campaign, or abort it")

    def _check_serials(self, sheet: pb.Sheet) -> None:
        """As they would be afterwards, so that two endpoints can swap meters."""
        devices = self._changes.devices
        owners = {self._serial(address): address for address in self._present if address not in devices}
        for line, address in zip(sheet.lines, sheet.endpoints, strict=True):
            serial = devices.get(address, REMOVED).serial
            if serial and (owner := owners.setdefault(serial, address)) != address:
                cause = f"meter {quoted(serial)} is also married to {format_endpoint(owner)}"
                raise InputError(cause, "give each endpoint its own", file=sheet.file, line=line)

    def _check_undamaged(self, sheet: pb.Sheet) -> None:
        """Refuse a new serial number that looks like a spreadsheet's version of one that it displaces."""
        changes, devices = self._changes, self._changes.devices
        old = {each: self._serial(each) or self._reported(each) for each in changes.changed | changes.removed}
        displaced = set(old.values())
        # A meter may also have moved to another endpoint of the file.
        gone = sorted(displaced - {device.serial for device in devices.values()})
        by_meaning = {meaning: serial for serial in gone for meaning in meanings(serial)}
        for line, address in zip(sheet.lines, sheet.endpoints, strict=True):
            serial = devices.get(address, REMOVED).serial
            if not serial or serial in displaced:
                continue
            originals = [by_meaning[each] for each in meanings(serial) if each in by_meaning] if gone else []
            if may_be_date_from(old.get(address, ""), serial):
                originals.append(old[address])
            if originals:
                cause = f"a spreadsheet may have made {quoted(serial)} of meter {quoted(min(originals))}"
            elif looks_rewritten(serial):
                cause = f"{quoted(serial)} looks like a spreadsheet's work, and not like a serial number"
            else:
                continue
            fix = "format the column as text and enter it again, or give --trust-serials if it is right"
            raise InputError(cause, fix, file=sheet.file, line=line)


def _same(profile: Profile, other: Profile | RealMeter) -> bool:
    return isinstance(other, Profile) and (profile.name, profile.mode) == (other.name, other.mode)
