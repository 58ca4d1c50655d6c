"""The dialog that stands between a key and a resume or an abort."""

import asyncio
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import ModalScreen
from textual.widgets import Static

from emcm.kernel.errors import EmcmError
from emcm.views.top import cells, steering
from emcm.views.top.cells import plain
from emcm.views.top.source import TopSource
from emcm.views.top.steering import Action, Confirmation
from emcm.views.top.work import Work

_LONGEST_PARAGRAPH = 400


class SteeringDialog(ModalScreen[None]):
    """Says what will happen, and does it on `y`. It stays open to show an error."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("y", "confirm"),
        Binding("n,escape", "close"),
        Binding("ctrl+c", "app.quit"),
    ]

    def __init__(self, source: TopSource, action: Action, work: Work) -> None:
        super().__init__()
        self._source = source
        self._action = action
        self._work = work
        # It is set only while the question is on the screen, so that an early or a second `y` does nothing.
        self._asked: Confirmation | None = None
        self._is_sending = False
        self._text = Static("Looking...", id="dialog")

    def compose(self) -> ComposeResult:
        yield self._text

    def on_mount(self) -> None:
        self.run_worker(self._ask())

    def action_confirm(self) -> None:
        if self._asked is not None:
            self._is_sending = True
            self.run_worker(self._carry_out(self._asked))
            self._asked = None

    def action_close(self) -> None:
        """Go back, unless the fleet has the command already. Then its answer must not be missed."""
        if not self._is_sending:
            self.dismiss()

    async def _ask(self) -> None:
        try:
            asked = await asyncio.to_thread(steering.prepare, self._source.state, self._action, self._work)
        except EmcmError as error:
            self._show_error(f"Can't {self._action} {self._work}", error)
            return
        sentences = list(asked.sentences)
        if self._source.scope.addresses is not None:
            sentences.append(f"This is for all of {self._work}, not only for the endpoints of --to.")
        self._show(plain(asked.question, "bold"), sentences, f"y  {self._action} it     n  leave it as it is")
        self._asked = asked

    async def _carry_out(self, confirmed: Confirmation) -> None:
        self._text.update("Waiting for the fleet...")
        try:
            await asyncio.to_thread(steering.carry_out, self._source.state, confirmed)
        except EmcmError as error:
            self._show_error(f"The fleet has not confirmed the {self._action}", error)
        else:
            self.dismiss()
        self._is_sending = False

    def _show_error(self, title: str, error: EmcmError) -> None:
        self._show(plain(title, f"bold {cells.BAD}"), [str(error)], "esc  close")

    def _show(self, title: Text, sentences: list[str], keys: str) -> None:
        body = Text("\n").join(plain(sentence, most=_LONGEST_PARAGRAPH) for sentence in sentences)
        self._text.update(Text("\n\n").join([title, body, plain(keys, cells.WARN)]))
