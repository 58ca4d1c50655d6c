"""Superseded by `socket_client.call`."""

from pathlib import Path
from typing import Any

from emcm.runtime.socket_client import call


def operate(state: Path, **fields: Any) -> Any:
    return call(state, operate=fields)
