"""What the screens of `top` that refresh themselves share."""

import asyncio

from textual.screen import Screen


class ReloadingScreen(Screen[None]):
    """A screen that reads the state again while it is shown. A subclass holds `_reloading` in `_reload`."""

    def __init__(self) -> None:
        super().__init__()
        self._reloading = asyncio.Lock()

    def on_screen_resume(self) -> None:
        self._reload_if_idle()

    def _reload_if_idle(self) -> None:
        if self.is_active and not self._reloading.locked():
            self.run_worker(self._reload())

    async def _reload(self) -> None:
        raise NotImplementedError
