"""The flags that say how a campaign goes out."""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from emcm.cli.options import parsed
from emcm.formats.values import parse_share
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.protocols.pb.control_pb2 import Policy

Waves = Annotated[str | None, Option(metavar="W", help="Rising shares to send to in turn, like 1%,10%,100%.")]
HaltOn = Annotated[
    str | None, Option(metavar="P", help="Send no further wave once more than this has failed.")
]
SkipBusy = Annotated[bool, Option("--skip-busy", help="Leave out endpoints that are busy.")]
Replace = Annotated[bool, Option("--replace", help="Replace the request of endpoints that are busy.")]
Responses = Annotated[Path | None, Option(metavar="FILE", help="Write a JSON line for each endpoint.")]


def policy(waves: str | None, halt_on: str | None, skip_busy: bool, replace: bool) -> "Policy":
    from emcm.protocols.pb.control_pb2 import Policy

    if skip_busy and replace:
        raise InputError("--skip-busy and --replace contradict each other", "give one of them")
    if halt_on is not None and waves is None:
        raise InputError("--halt-on acts between waves, and there are none", "add --waves, like 1%,10%,100%")
    return Policy(
        on_busy="skip" if skip_busy else "replace" if replace else "refuse",
        waves=parsed("--waves", _parse_waves, waves),
        halt_on=parsed("--halt-on", parse_share, halt_on),
    )


def _parse_waves(text: str) -> list[float]:
    shares = [parse_share(part) for part in text.split(",")]
    if any(later <= earlier for earlier, later in pairwise([0, *shares])) or shares[-1] != 1:
        raise InputError("the shares must rise from above 0 to 100%", "write them like 1%,10%,100%")
    return shares
