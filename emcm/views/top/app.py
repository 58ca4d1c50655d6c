"""The screens of `top`: an overview, and one endpoint's timeline.

Textual finds much here by name. A binding's action `x` calls `action_x`, an event calls its `on_...` method,
and the CSS names widgets by their class and id.
"""

import asyncio
from collections.abc import Mapping, Sequence
from typing import ClassVar

from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.screen import Screen
from textual.widgets import DataTable, Footer, Input, Static

from emcm.controller.insight.timeline import TimelineEntry, describe_detail
from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_endpoint
from emcm.views.text import format_local_time
from emcm.views.top import cells
from emcm.views.top.cells import Row, plain
from emcm.views.top.source import TopSnapshot, TopSource

_RELOAD_EVERY_S = 1
_MOST_ROWS = 200


class Panel(DataTable[Text]):
    """A table whose cursor stays on its row as the rows change."""

    def __init__(self, id_: str, *columns: str) -> None:
        super().__init__(id=id_, cursor_type="row", cursor_foreground_priority="renderable")
        self._titles = columns
        self._shown: Mapping[str, Row] | None = None

    @property
    def cursor_key(self) -> str | None:
        """The key of the row that the cursor is on."""
        keys = list(self._shown or ())
        return keys[self.cursor_row] if self.cursor_row < len(keys) else None

    def show(self, title: str, rows: Mapping[str, Row]) -> None:
        """Replace the rows. Their keys tell which of the new ones is the cursor's."""
        self.border_title = plain(title)
        if self._shown is not None and list(rows.items()) == list(self._shown.items()):
            return
        cursor_row = self.cursor_row
        cursor_key = self.cursor_key
        # A cursor on the first row stays there, with the newest.
        if cursor_row > 0 and cursor_key is not None and cursor_key in rows:
            cursor_row = list(rows).index(cursor_key)
        scroll_x = self.scroll_x
        self._shown = rows
        self.clear(columns=True).add_columns(*self._titles)
        for key, row in rows.items():
            self.add_row(*row, key=key, height=1 + row[-1].plain.count("\n"))
        self.move_cursor(row=cursor_row)
        self.scroll_x = scroll_x


class OverviewScreen(Screen[None]):
    """The first screen: campaigns, the failures of the one under the cursor, alarms and radio load."""

    AUTO_FOCUS = "#campaigns"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("tab", "app.focus_next", "Next panel"),
        Binding("e", "ask_for_endpoint", "Endpoint"),
        Binding("escape", "hide_input", show=False),
    ]

    def __init__(self, source: TopSource) -> None:
        super().__init__()
        self._source = source
        self._snapshot: TopSnapshot | None = None
        self._reloading = asyncio.Lock()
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
        self.run_worker(self._reload())
        self.set_interval(_RELOAD_EVERY_S, self._reload_if_idle)

    async def _reload(self) -> None:
        async with self._reloading:
            # On the first row, the cursor follows the newest campaign.
            key = self._campaigns.cursor_key if self._campaigns.cursor_row else None
            chosen = int(key) if key else None
            try:
                self._show(await asyncio.to_thread(self._source.take_snapshot, chosen))
            except EmcmError as error:
                self.query_one("#headline", Static).update(plain(error, cells.BAD))

    def action_ask_for_endpoint(self) -> None:
        field = self.query_one(Input)
        field.display = True
        field.value = ""
        field.focus()

    def action_hide_input(self) -> None:
        self.query_one(Input).display = False
        self._campaigns.focus()

    def on_input_submitted(self, event: Input.Submitted) -> None:
        self.action_hide_input()
        self.app.push_screen(EndpointScreen(self._source, [event.value]))

    def on_data_table_row_highlighted(self, event: DataTable.RowHighlighted) -> None:
        if event.data_table is not self._campaigns or self._snapshot is None:
            return
        if self._campaigns.cursor_key != str(self._snapshot.chosen):
            self.run_worker(self._reload())

    def on_data_table_row_selected(self, event: DataTable.RowSelected) -> None:
        if event.data_table is self._campaigns:
            self._causes.focus()
        elif self._snapshot is not None:
            if event.data_table is self._causes:
                addresses = self._snapshot.causes[event.cursor_row].addresses
            else:
                addresses = [self._snapshot.alarms[event.cursor_row].event.endpoint]
            self.app.push_screen(EndpointScreen(self._source, list(map(format_endpoint, addresses))))

    def _reload_if_idle(self) -> None:
        if self.is_current and not self._reloading.locked():
            self.run_worker(self._reload())

    def _show(self, snapshot: TopSnapshot) -> None:
        """Fill every panel from a snapshot."""
        self._snapshot = snapshot
        self.query_one("#headline", Static).update(cells.headline(snapshot))
        campaign_rows = {str(campaign.id): cells.campaign_row(campaign) for campaign in snapshot.campaigns}
        self._campaigns.show("Campaigns", campaign_rows)
        cause_rows = {
            repr((cause.outcome, cause.failure)): cells.cause_row(cause)
            for cause in snapshot.causes[:_MOST_ROWS]
        }
        cause_title = f"Failures of campaign {snapshot.chosen}" if snapshot.chosen else "Failures"
        self._causes.show(cause_title, cause_rows)
        alarm_rows = {
            f"{alarm.event.endpoint} {alarm.event.name}": cells.alarm_row(alarm, snapshot)
            for alarm in snapshot.alarms[:_MOST_ROWS]
        }
        self._alarms.show(f"Alarms: {len(snapshot.alarms):,}", alarm_rows)
        radio = self.query_one("#radio", Static)
        radio.update(cells.radio(snapshot, max(1, radio.size.width)))


class EndpointScreen(Screen[None]):
    """One endpoint's timeline, out of a list of endpoints."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "app.pop_screen", "Back"),
        Binding("n", "step(1)", "Next endpoint"),
        Binding("p", "step(-1)", "Previous"),
    ]

    def __init__(self, source: TopSource, ids: list[str]) -> None:
        super().__init__()
        self._source = source
        self._ids = ids
        self._position = 0
        self._reloading = asyncio.Lock()
        self._about = Static(id="about")
        self._timeline = Panel("timeline", "Time", "What", "Detail")

    def compose(self) -> ComposeResult:
        yield self._about
        yield self._timeline
        yield Footer()

    def on_mount(self) -> None:
        self.run_worker(self._reload())
        self.set_interval(_RELOAD_EVERY_S, self._reload_if_idle)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        """Tell Textual to offer the keys for next and previous only if there are several endpoints."""
        return action != "step" or len(self._ids) > 1

    def action_step(self, by: int) -> None:
        self._position = (self._position + by) % len(self._ids)
        self.run_worker(self._reload())

    def _reload_if_idle(self) -> None:
        if not self._reloading.locked():
            self.run_worker(self._reload())

    async def _reload(self) -> None:
        async with self._reloading:
            try:
                facts, entries = await asyncio.to_thread(
                    self._source.describe_endpoint, self._ids[self._position]
                )
            except EmcmError as error:
                self._about.update(plain(error, cells.BAD))
                return
        self._show_facts(facts)
        self._show_timeline(entries)

    def _show_facts(self, facts: dict[str, object]) -> None:
        title = f"Endpoint {facts.pop('endpoint')}"
        if len(self._ids) > 1:
            title += f" ({self._position + 1:,} of {len(self._ids):,})"
        self._about.border_title = plain(title)
        lines = (
            Text.assemble((f"{key:<10}", cells.FAINT), plain(describe_detail(value)))
            for key, value in facts.items()
        )
        self._about.update(Text("\n").join(lines))

    def _show_timeline(self, entries: Sequence[TimelineEntry]) -> None:
        zone = self._source.scope.inventory.zone
        rows = {}
        for index, entry in enumerate(entries):
            # The newest come first, so a key that counts from the oldest stays with its entry.
            key = str(len(entries) - index)
            detail = plain(entry.detail, cells.BAD if entry.failed else "")
            rows[key] = (plain(format_local_time(entry.time_us, zone)), plain(entry.what), detail)
        self._timeline.show("Timeline", rows)


class TopApp(App[None]):
    """The application that `fleetctl top` runs. It starts on the overview."""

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

    def __init__(self, source: TopSource) -> None:
        super().__init__()
        self._source = source

    def get_default_screen(self) -> OverviewScreen:
        return OverviewScreen(self._source)
