"""The screens of `top`."""

import asyncio
from collections.abc import Mapping
from typing import ClassVar

from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.screen import Screen
from textual.widgets import DataTable, Footer, Input, Static

from emcm.controller.insight.timeline import describe
from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_endpoint
from emcm.views.text import moment
from emcm.views.top import cells
from emcm.views.top.cells import Row, plain
from emcm.views.top.source import TopSnapshot, TopSource

_EVERY_S = 1
_MOST_ROWS = 200


class Panel(DataTable[Text]):
    """A table whose cursor stays on its row as the rows change."""

    def __init__(self, id_: str, *columns: str) -> None:
        super().__init__(id=id_, cursor_type="row", cursor_foreground_priority="renderable")
        self._titles = columns
        self._shown: Mapping[str, Row] | None = None

    @property
    def key(self) -> str | None:
        keys = list(self._shown or ())
        return keys[self.cursor_row] if self.cursor_row < len(keys) else None

    def show(self, title: str, rows: Mapping[str, Row]) -> None:
        self.border_title = plain(title)
        if self._shown is not None and list(rows.items()) == list(self._shown.items()):
            return
        # A cursor on the first row stays there, with the newest.
        key, place, left = self.key if self.cursor_row else None, self.cursor_row, self.scroll_x
        self._shown = rows
        self.clear(columns=True).add_columns(*self._titles)
        for each, row in rows.items():
            self.add_row(*row, key=each, height=1 + row[-1].plain.count("\n"))
        self.move_cursor(row=list(rows).index(key) if key and key in rows else place)
        self.scroll_x = left


class OverviewScreen(Screen[None]):
    AUTO_FOCUS = "#campaigns"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("tab", "app.focus_next", "Next panel"),
        Binding("e", "ask", "Endpoint"),
        Binding("escape", "put_away", show=False),
    ]

    def __init__(self, watcher: TopSource) -> None:
        super().__init__()
        self._watcher = watcher
        self._look: TopSnapshot | None = None
        self._turn = asyncio.Lock()
        self._campaigns = Panel("campaigns", "#", "Program", "State", "Wave", "", "OK", "Failed", "Pending")
        self._causes = Panel("causes", "Count", "Cause")
        self._alarms = Panel("alarms", "Severity", "Endpoint", "Since", "Alarm")

    def compose(self) -> ComposeResult:
        yield Static(id="headline")
        yield self._campaigns
        yield self._causes
        with Horizontal():
            yield self._alarms
            yield Static(id="radio")
        yield Input(placeholder="An endpoint's id, like 0x0001002a")
        yield Footer()

    def on_mount(self) -> None:
        self.query_one("#radio").border_title = "Radio"
        self.run_worker(self.look())
        self.set_interval(_EVERY_S, self._tick)

    async def look(self) -> None:
        async with self._turn:
            chosen = self._campaigns.key if self._campaigns.cursor_row else None
            try:
                self._show(await asyncio.to_thread(self._watcher.look, int(chosen) if chosen else None))
            except EmcmError as error:
                self.query_one("#headline", Static).update(plain(error, cells.BAD))

    def action_ask(self) -> None:
        field = self.query_one(Input)
        field.display, field.value = True, ""
        field.focus()

    def action_put_away(self) -> None:
        self.query_one(Input).display = False
        self._campaigns.focus()

    def on_input_submitted(self, event: Input.Submitted) -> None:
        self.action_put_away()
        self.app.push_screen(EndpointScreen(self._watcher, [event.value]))

    def on_data_table_row_highlighted(self, event: DataTable.RowHighlighted) -> None:
        if (
            event.data_table is self._campaigns
            and self._look
            and self._campaigns.key != str(self._look.chosen)
        ):
            self.run_worker(self.look())

    def on_data_table_row_selected(self, event: DataTable.RowSelected) -> None:
        if event.data_table is self._campaigns:
            self._causes.focus()
        elif self._look is not None:
            if event.data_table is self._causes:
                addresses = self._look.causes[event.cursor_row].addresses
            else:
                addresses = [self._look.alarms[event.cursor_row].event.endpoint]
            self.app.push_screen(EndpointScreen(self._watcher, list(map(format_endpoint, addresses))))

    def _tick(self) -> None:
        if self.is_current and not self._turn.locked():
            self.run_worker(self.look())

    def _show(self, look: TopSnapshot) -> None:
        self._look = look
        self.query_one("#headline", Static).update(cells.headline(look))
        self._campaigns.show("Campaigns", {str(each.id): cells.campaign_row(each) for each in look.campaigns})
        self._causes.show(
            f"Failures of campaign {look.chosen}" if look.chosen else "Failures",
            {repr((c.outcome, c.failure)): cells.cause_row(c) for c in look.causes[:_MOST_ROWS]},
        )
        self._alarms.show(
            f"Alarms: {len(look.alarms):,}",
            {
                f"{a.event.endpoint} {a.event.name}": cells.alarm_row(a, look)
                for a in look.alarms[:_MOST_ROWS]
            },
        )
        radio = self.query_one("#radio", Static)
        radio.update(cells.radio(look, max(1, radio.size.width)))


class EndpointScreen(Screen[None]):
    """One endpoint's timeline, out of a list of endpoints."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "app.pop_screen", "Back"),
        Binding("n", "step(1)", "Next endpoint"),
        Binding("p", "step(-1)", "Previous"),
    ]

    def __init__(self, watcher: TopSource, ids: list[str]) -> None:
        super().__init__()
        self._watcher, self._ids, self._place = watcher, ids, 0
        self._turn = asyncio.Lock()
        self._timeline = Panel("timeline", "Time", "What", "Detail")

    def compose(self) -> ComposeResult:
        yield Static(id="about")
        yield self._timeline
        yield Footer()

    def on_mount(self) -> None:
        self.run_worker(self.look())
        self.set_interval(_EVERY_S, lambda: None if self._turn.locked() else self.action_step(0))

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return action != "step" or len(self._ids) > 1

    def action_step(self, by: int) -> None:
        self._place = (self._place + by) % len(self._ids)
        self.run_worker(self.look())

    async def look(self) -> None:
        about = self.query_one("#about", Static)
        async with self._turn:
            try:
                seen, moments = await asyncio.to_thread(self._watcher.visit, self._ids[self._place])
            except EmcmError as error:
                about.update(plain(error, cells.BAD))
                return
        place = f" ({self._place + 1:,} of {len(self._ids):,})" * (len(self._ids) > 1)
        about.border_title = plain(f"Endpoint {seen.pop('endpoint')}{place}")
        lines = (
            Text.assemble((f"{key:<10}", cells.FAINT), plain(describe(value))) for key, value in seen.items()
        )
        about.update(Text("\n").join(lines))
        zone = self._watcher.scope.site.zone
        rows = {
            str(len(moments) - at): (
                plain(moment(time_us, zone)),
                plain(what),
                plain(detail, cells.BAD * bad),
            )
            for at, (time_us, what, detail, bad) in enumerate(moments)
        }
        self._timeline.show("Timeline", rows)


class TopApp(App[None]):
    TITLE = "fleetctl top"
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [Binding("q,ctrl+c", "quit", "Quit")]
    CSS = """
    #headline { height: 1; padding: 0 1; }
    Panel, #radio, #about { border: round $panel-lighten-2; border-title-color: $text; }
    Panel, Panel > .datatable--header, Panel:focus > .datatable--header { background: $background; }
    Panel { height: 1fr; scrollbar-size: 1 1; scrollbar-color: $panel; }
    Panel:focus { border: round $primary; background-tint: $background 0%; }
    Panel > .datatable--header { color: $text-muted; }
    Panel > .datatable--cursor { background: $surface; text-style: none; }
    Panel:focus > .datatable--cursor { background: $primary 30%; text-style: none; }
    #campaigns { height: auto; min-height: 4; max-height: 35%; }
    Horizontal { height: 1fr; min-height: 6; }
    #alarms { width: 2fr; }
    #radio { width: 1fr; height: 100%; padding: 0 1; }
    #about { height: auto; padding: 0 1; }
    Input { display: none; }
    """

    def __init__(self, watcher: TopSource) -> None:
        super().__init__()
        self._watcher = watcher

    def get_default_screen(self) -> OverviewScreen:
        return OverviewScreen(self._watcher)
