"""What the two halves of a running rollout share: its record, its way to the meters, and its progress."""

from collections.abc import Callable, Mapping
from typing import TypedDict

from emcm.controller.controller import Controller
from emcm.fleet.fleet import RunningFleet
from emcm.rollout.reading import MeterReader, MeterTables, WantedTables
from emcm.rollout.sender import Sender
from emcm.rollout.stored import RolloutRecord


class Progress(TypedDict):
    """What a rollout is doing just now, for a progress bar."""

    doing: str
    done: int
    total: int
    unit: str


class RunContext:
    """One rollout on one run of the controller."""

    def __init__(
        self, fleet: RunningFleet, controller: Controller, record: RolloutRecord, sender: Sender
    ) -> None:
        self.fleet = fleet
        self.record = record
        self.journal = controller.journal
        self.sender = sender
        self._progress = Progress(doing="starting", done=0, total=0, unit="meters")

    def show_progress(self, doing: str, done: int = 0, total: int = 0, unit: str = "meters") -> None:
        """Say what it is doing. While it waits for meters, they are counted as they answer."""
        self._progress = Progress(doing=doing, done=done, total=total, unit=unit)

    def progress(self) -> Progress:
        if self._progress["unit"] != "meters":
            return self._progress
        done, total = self.sender.progress()
        return Progress(doing=self._progress["doing"], done=done, total=total, unit="meters")

    async def read_meters(
        self,
        purpose: str,
        wanted: Mapping[int, WantedTables],
        patience_us: int,
        on_result: Callable[[int, MeterTables | str], None],
    ) -> int:
        """Read some meters, and return how long their answers took. `purpose` names the campaigns."""
        if not wanted:
            return 0
        self.show_progress(purpose)
        name = f"{self.record.rollout.title}: {purpose}"
        reader = MeterReader(
            self.sender, self.fleet.clock, name, patience_us, on_result, self._note_campaigns
        )
        await reader.read(wanted)
        return reader.answering_us

    def discard_reading_campaigns(self) -> None:
        """Withdraw the reads that an earlier runner left under way."""
        for id_ in self.record.rollout.reading_campaigns:
            self.sender.discard(id_)
        self._note_campaigns([])

    def _note_campaigns(self, ids: list[int]) -> None:
        self.record.rollout.reading_campaigns = ids
        self.record.rollout.save(self.journal)
