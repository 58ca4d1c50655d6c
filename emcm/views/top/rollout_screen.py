"""The screen of `top` for one rollout: its verdicts, its change, and the meters that need attention."""

import asyncio
from typing import ClassVar, Literal

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.widgets import Footer, Static

from emcm.kernel.errors import EmcmError
from emcm.views.rollout_summary import RolloutSummary
from emcm.views.rollout_text import name_rollout
from emcm.views.top import cells
from emcm.views.top.cells import plain
from emcm.views.top.endpoint_screen import EndpointScreen
from emcm.views.top.reloading_screen import ReloadingScreen
from emcm.views.top.search_screen import SearchScreen
from emcm.views.top.source import TopSource
from emcm.views.top.steering import Action
from emcm.views.top.steering_dialog import SteeringDialog
from emcm.views.top.widgets import RELOAD_EVERY_S, MeterList
from emcm.views.top.work import Work

Page = Literal["verdicts", "change", "meters"]


class RolloutScreen(ReloadingScreen):
    """A rollout's state, and below it one of three pages, so that each has room in 24 lines."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "app.pop_screen", "Back"),
        Binding("v", "turn_to('verdicts')", "Verdicts"),
        Binding("c", "turn_to('change')", "Change"),
        Binding("m", "turn_to('meters')", "Meters"),
        Binding("r", "steer('resume')", "Resume"),
        Binding("a", "steer('abort')", "Abort"),
        Binding("slash", "search", "Search"),
    ]

    def __init__(self, source: TopSource, work: Work) -> None:
        super().__init__()
        self._source = source
        self._work = work
        self._page: Page = "verdicts"
        self._summary: RolloutSummary | None = None
        self._about = Static(id="about")
        self._table = Static(id="table")
        self._scroll = VerticalScroll(self._table)
        self._meters = MeterList(source.scope.inventory.zone)

    def compose(self) -> ComposeResult:
        yield self._about
        yield self._scroll
        yield self._meters
        yield Footer()

    def on_mount(self) -> None:
        self.action_turn_to(self._page)
        self.set_interval(RELOAD_EVERY_S, self._reload_if_idle)

    def action_turn_to(self, page: Page) -> None:
        self._page = page
        self._meters.display = page == "meters"
        self._scroll.display = page != "meters"
        self._scroll.scroll_home(animate=False)
        self.set_focus(self._meters.panel if page == "meters" else self._scroll)
        self._show()

    def action_steer(self, action: Action) -> None:
        self.app.push_screen(SteeringDialog(self._source, action, self._work))

    def action_search(self) -> None:
        self.app.push_screen(SearchScreen(self._source, self._work))

    def on_data_table_row_selected(self) -> None:
        if ids := self._meters.ids_from_cursor():
            self.app.push_screen(EndpointScreen(self._source, ids))

    async def _reload(self) -> None:
        async with self._reloading:
            try:
                summary = await asyncio.to_thread(self._source.describe_rollout, self._work)
            except EmcmError as error:
                self._summary = None
                self._about.update(plain(error, cells.BAD))
                return
        if summary is not self._summary:
            self._summary = summary
            self._show()

    def _show(self) -> None:
        summary = self._summary
        if summary is None:
            return
        scope = self._source.scope
        only = "" if scope.addresses is None else f", only {scope.to}"
        self._about.border_title = plain(name_rollout(summary.report) + only)
        self._about.update(cells.rollout_heading(summary))
        if self._page == "meters":
            self._meters.show(f"Need attention: {len(summary.attention):,}", summary.attention)
        elif self._page == "verdicts":
            self._scroll.border_title = "Verdicts"
            self._table.update(cells.verdict_table(summary))
        else:
            self._scroll.border_title = "What was planned"
            self._table.update(cells.change_table(summary))
