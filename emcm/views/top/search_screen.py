"""The screen of `top` that finds meters by their id, serial number, group, verdict or reason."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import Screen
from textual.widgets import Footer, Input

from emcm.formats.values import parse_endpoint
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.notation import format_endpoint
from emcm.views.meter_lines import MeterLine
from emcm.views.rollout_text import verdict_in_words
from emcm.views.text import format_local_time
from emcm.views.top.endpoint_screen import EndpointScreen
from emcm.views.top.source import TopSource
from emcm.views.top.widgets import MeterList
from emcm.views.top.work import Work


class MeterIndex:
    """The text by which each meter is found."""

    def __init__(self, lines: Sequence[MeterLine], groups: Mapping[str, Sequence[int]]) -> None:
        self.lines = lines
        self._groups = groups
        self._texts = [_searchable_text(line) for line in lines]

    def find(self, text: str) -> list[MeterLine]:
        """Return the meters that have `text` in any field, in any case. An imported group's name counts."""
        wanted = text.strip().casefold()
        named: set[int] = set()
        for name, members in self._groups.items():
            if wanted in name.casefold():
                named.update(members)
        with suppress(InputError):  # an id may be written without its leading zeros
            named.add(parse_endpoint(wanted))
        pairs = zip(self.lines, self._texts, strict=True)
        return [line for line, own_text in pairs if wanted in own_text or line.address in named]


class SearchScreen(Screen[None]):
    """Narrows a list of all meters as the user types. They are read once, when the screen opens."""

    AUTO_FOCUS = "Input"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "app.pop_screen", "Back"),
        Binding("tab,down", "app.focus_next", "Text or list"),
        Binding("slash", "app.focus_previous", show=False),
    ]

    def __init__(self, source: TopSource, work: Work | None) -> None:
        super().__init__()
        self._source = source
        self._work = work
        self._index: MeterIndex | None = None
        self._about = ""
        self._input = Input(placeholder="An endpoint's id, a serial number, a group, a verdict or a reason")
        self._meters = MeterList(source.scope.inventory.zone)

    def compose(self) -> ComposeResult:
        yield self._input
        yield self._meters
        yield Footer()

    def on_mount(self) -> None:
        self._meters.show("Looking...", [])
        self.run_worker(self._load())

    def on_input_changed(self) -> None:
        self._show_matches()

    def on_input_submitted(self) -> None:
        self._meters.panel.focus()

    def on_data_table_row_selected(self) -> None:
        if ids := self._meters.ids_from_cursor():
            self.app.push_screen(EndpointScreen(self._source, ids))

    async def _load(self) -> None:
        try:
            lines = await asyncio.to_thread(self._source.list_meters, self._work)
        except EmcmError as error:
            self._meters.show(str(error), [])
            return
        inventory = self._source.scope.inventory
        self._index = MeterIndex(lines, inventory.groups)
        if self._work is not None:
            _, time_of_day = format_local_time(inventory.now_us, inventory.zone).split()
            self._about = f", with {self._work} at {time_of_day}"
        self._show_matches()

    def _show_matches(self) -> None:
        if self._index is not None:
            found = self._index.find(self._input.value)
            self._meters.show(f"{len(found):,} of {len(self._index.lines):,}{self._about}", found)


def _searchable_text(line: MeterLine) -> str:
    verdicts = line.verdict, verdict_in_words(line.verdict)
    return "\n".join(
        (format_endpoint(line.address), line.serial, line.group, *verdicts, line.reason)
    ).casefold()
