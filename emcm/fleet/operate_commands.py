"""The operate calls of the control socket."""

from typing import Any

from emcm.fleet.fleet import Fleet


async def answer(fleet: Fleet, call: bytes) -> Any:
    raise NotImplementedError
