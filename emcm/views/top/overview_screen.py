"""The first screen of `top`."""

import asyncio
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.widgets import DataTable, Footer, Input, Static

from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_endpoint
from emcm.views.top import cells
from emcm.views.top.cells import plain
from emcm.views.top.endpoint_screen import EndpointScreen
from emcm.views.top.reloading_screen import ReloadingScreen
from emcm.views.top.rollout_screen import RolloutScreen
from emcm.views.top.search_screen import SearchScreen
from emcm.views.top.source import TopSnapshot, TopSource
from emcm.views.top.steering import Action
from emcm.views.top.steering_dialog import SteeringDialog
from emcm.views.top.widgets import MOST_ROWS, RELOAD_EVERY_S, Panel
from emcm.views.top.work import Work


class OverviewScreen(ReloadingScreen):
    """Rollouts and campaigns, what has gone wrong in the one under the cursor, alarms and radio load."""

    AUTO_FOCUS = "#campaigns"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("tab", "app.focus_next", "Next panel"),
        Binding("r", "steer('resume')", "Resume"),
        Binding("a", "steer('abort')", "Abort"),
        Binding("slash", "search", "Search"),
        Binding("e", "ask_for_endpoint", "Endpoint"),
        Binding("escape", "hide_input", show=False),
    ]

    def __init__(self, source: TopSource) -> None:
        super().__init__()
        self._source = source
        self._snapshot: TopSnapshot | None = None
        self._rows = Panel("campaigns", "#", "File", "State", "Wave", "", "OK", "Attention", "Pending")
        self._notice = Static(id="notice")
        self._causes = Panel("causes", "Count", "Cause")
        self._alarms = Panel("alarms", "Severity", "Endpoint", "Since", "Alarm")

    def compose(self) -> ComposeResult:
        yield Static(id="headline")
        yield self._rows
        yield self._notice
        yield self._causes
        with Horizontal():
            yield self._alarms
            yield Static(id="radio")
        yield Input(placeholder="An endpoint's id, like 0x0001002a")
        yield Footer()

    def on_mount(self) -> None:
        self.query_one("#radio").border_title = "Radio"
        self.run_worker(self._reload())
        self.set_interval(RELOAD_EVERY_S, self._reload_if_idle)

    def action_steer(self, action: Action) -> None:
        if work := self._work_under_cursor():
            self.app.push_screen(SteeringDialog(self._source, action, work))

    def action_search(self) -> None:
        self.app.push_screen(SearchScreen(self._source, self._work_under_cursor()))

    def action_ask_for_endpoint(self) -> None:
        field = self.query_one(Input)
        field.display = True
        field.value = ""
        field.focus()

    def action_hide_input(self) -> None:
        self.query_one(Input).display = False
        self._rows.focus()

    def on_input_submitted(self, event: Input.Submitted) -> None:
        self.action_hide_input()
        self.app.push_screen(EndpointScreen(self._source, [event.value]))

    def on_data_table_row_highlighted(self, event: DataTable.RowHighlighted) -> None:
        if event.data_table is not self._rows or self._snapshot is None:
            return
        chosen = self._snapshot.chosen
        if chosen is not None and self._work_under_cursor() != chosen.work:
            self.run_worker(self._reload())

    def on_data_table_row_selected(self, event: DataTable.RowSelected) -> None:
        snapshot = self._snapshot
        if snapshot is None:
            return
        if event.data_table is self._rows:
            self._open_work()
        elif event.data_table is self._causes:
            self._open_cause(snapshot, event.cursor_row)
        else:
            endpoint = format_endpoint(snapshot.alarms[event.cursor_row].event.endpoint)
            self.app.push_screen(EndpointScreen(self._source, [endpoint]))

    def _work_under_cursor(self) -> Work | None:
        rows = self._snapshot.rows if self._snapshot else []
        return next((row.work for row in rows if str(row.work) == self._rows.cursor_key), None)

    def _open_work(self) -> None:
        work = self._work_under_cursor()
        if work is not None and work.is_rollout:
            self.app.push_screen(RolloutScreen(self._source, work))
        else:
            self._causes.focus()

    def _open_cause(self, snapshot: TopSnapshot, row: int) -> None:
        """Show the timelines of the endpoints in a row of the second panel."""
        if summary := snapshot.chosen_rollout:
            ids = summary.report["attention"][row]["endpoints"]
        else:
            ids = list(map(format_endpoint, snapshot.causes[row].addresses))
        self.app.push_screen(EndpointScreen(self._source, ids))

    async def _reload(self) -> None:
        async with self._reloading:
            # On the first row, the cursor follows the newest work.
            chosen = self._work_under_cursor() if self._rows.cursor_row else None
            try:
                self._show(await asyncio.to_thread(self._source.take_snapshot, chosen))
            except EmcmError as error:
                self.query_one("#headline", Static).update(plain(error, cells.BAD))

    def _show(self, snapshot: TopSnapshot) -> None:
        """Fill every panel from a snapshot."""
        self._snapshot = snapshot
        self.query_one("#headline", Static).update(cells.headline(snapshot))
        self._show_work(snapshot)
        self._show_causes(snapshot)
        alarm_rows = {
            f"{alarm.event.endpoint} {alarm.event.name}": cells.alarm_row(alarm, snapshot)
            for alarm in snapshot.alarms[:MOST_ROWS]
        }
        self._alarms.show(f"Alarms: {len(snapshot.alarms):,}", alarm_rows)
        radio = self.query_one("#radio", Static)
        radio.update(cells.radio(snapshot, max(1, radio.size.width)))

    def _show_work(self, snapshot: TopSnapshot) -> None:
        title = "Rollouts (R) and campaigns" if snapshot.rollouts.summaries else "Campaigns"
        for number in snapshot.rollouts.running_audits:
            title += f" · audit {number} is running"
        self._rows.show(
            title, {str(row.work): cells.progress_row(row, self.size.width) for row in snapshot.rows}
        )
        self._rows.border_subtitle = "Enter opens the rollout" if snapshot.chosen_rollout else ""
        notices = snapshot.chosen.notices if snapshot.chosen else ()
        self._notice.update(cells.notices(notices))
        self._notice.display = bool(notices)

    def _show_causes(self, snapshot: TopSnapshot) -> None:
        if summary := snapshot.chosen_rollout:
            groups = summary.report["attention"][:MOST_ROWS]
            rows = {
                f"{group['verdict']} {group['reason']}": cells.reason_row(group, self.size.width)
                for group in groups
            }
            self._causes.show(
                f"Need attention in rollout {summary.rollout.number}: {len(summary.attention):,}", rows
            )
            return
        causes = snapshot.causes[:MOST_ROWS]
        rows = {repr((cause.outcome, cause.failure)): cells.cause_row(cause) for cause in causes}
        self._causes.show(
            f"Failures of campaign {snapshot.causes_of}" if snapshot.causes_of else "Failures", rows
        )
