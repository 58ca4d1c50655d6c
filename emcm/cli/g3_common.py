"""What the `dlms` commands and the `g3` commands for one device share."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from emcm.cli.options import parsed
from emcm.formats.values import parse_endpoint, parse_zone
from emcm.kernel import event_loop

if TYPE_CHECKING:
    from emcm.g3.meter import CosemMeter

DEFAULT_ID = "0x00010000"

PasswordEnv = Annotated[
    str | None, Option(metavar="NAME", help="The variable that holds the password of clients 1 to 3.")
]
Profile = Annotated[str, Option(metavar="P", help="The meter profile whose load and supply it measures.")]
Id = Annotated[str, Option("--id", metavar="ID", help="The endpoint's id, which is its serial number.")]
Pcap = Annotated[Path | None, Option(metavar="FILE", help="Write the line's IPv6 packets here.")]
Zone = Annotated[str | None, Option(metavar="ZONE", help="The zone of its clock. Default UTC.")]
Seed = Annotated[int, Option(min=0, max=(1 << 63) - 1, metavar="N", help="The seed of its chance.")]


def password_from(variable: str | None) -> bytes | None:
    from emcm.g3.settings import load_password

    return parsed("--password-env", load_password, variable)


def new_meter(profile: str, id_: str, zone: str | None, seed: int, now_us: Callable[[], int]) -> "CosemMeter":
    from emcm.g3.meter import CosemMeter
    from emcm.g3.metrology import G3Metrology, installation_s
    from emcm.models.profile_file import load_profile

    serial, local = parsed("--id", parse_endpoint, id_) or 0, parsed("--timezone", parse_zone, zone) or UTC
    return CosemMeter(
        G3Metrology(load_profile(profile).service, seed, serial, local, installation_s(now_us())), now_us
    )


def run_until_signal(work: Coroutine[Any, Any, object]) -> None:
    async def main() -> None:
        working = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, working.cancel)
        with suppress(asyncio.CancelledError):
            await working

    event_loop.run(main())
