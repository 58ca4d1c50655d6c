"""A new meter of some profile, on a line in memory and a clock of its own."""

from datetime import UTC, tzinfo

from emcm.client.client import MeterClient
from emcm.client.settings import ClientSettings
from emcm.client.snapshot import PRIVATE_TABLES, TableSnapshot
from emcm.kernel.clock import Clock
from emcm.media.serial_line import MemoryLine
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.models.profile import Profile
from emcm.protocols.c1219.config import GENERAL_CONFIG, REGISTERS


class RehearsalMeter:
    """A new emulated meter with its own virtual clock, for trying things on."""

    def __init__(self, profile: Profile, start_us: int, zone: tzinfo | None = None) -> None:
        self.clock = Clock(start_us)
        self.meter = Meter(profile, zone=zone or UTC)
        # A living meter's past is counted back from when it is first asked.
        self.meter.read(REGISTERS, start_us)

    def line(self) -> MemoryLine:
        """Return a line to a port that knows of no session, as after a power cut."""
        return MemoryLine(self.clock, Port(self.meter))

    def peek(self, at_us: int) -> TableSnapshot:
        """Return its tables from the inside: past every guard, at one instant, and leaving no trace."""
        profile = self.meter.profile
        found = {
            table: self.meter.read(table, at_us)
            for table in {GENERAL_CONFIG, *profile.config.tables} - PRIVATE_TABLES
        }
        return TableSnapshot(
            {table: data for table, data in found.items() if data is not None}, profile.layouts.catalog
        )

    async def snapshot(self) -> TableSnapshot:
        """Read its tables as a client would."""

        async def read() -> TableSnapshot:
            async with MeterClient(
                self.line(), ClientSettings(), self.meter.profile.layouts.catalog
            ) as client:
                return await client.snapshot()

        return await self.clock.run(read())
