"""The screen of `top` that shows one endpoint's state and timeline."""

import asyncio
from collections.abc import Sequence
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import Screen
from textual.widgets import Footer, Static

from emcm.controller.insight.timeline import TimelineEntry, describe_detail
from emcm.kernel.errors import EmcmError
from emcm.views.text import format_local_time
from emcm.views.top import cells
from emcm.views.top.cells import plain
from emcm.views.top.source import TopSource
from emcm.views.top.widgets import RELOAD_EVERY_S, Panel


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
        self.set_interval(RELOAD_EVERY_S, self._reload_if_idle)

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
