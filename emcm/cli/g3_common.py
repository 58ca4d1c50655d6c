"""What the `dlms` commands and the `g3` commands for one device share."""

from collections.abc import Callable
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from emcm.cli.options import parsed
from emcm.formats.values import parse_endpoint, parse_zone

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
    """Read the DLMS password from the variable that `--password-env` names, if that was given."""
    from emcm.g3.settings import load_password

    return parsed("--password-env", load_password, variable)


def new_meter(profile: str, id_: str, zone: str | None, seed: int, now_us: Callable[[], int]) -> "CosemMeter":
    """Make the emulated DLMS meter that `--profile`, `--id`, `--timezone` and `--seed` describe."""
    from emcm.g3.meter import CosemMeter
    from emcm.g3.metrology import G3Metrology, installation_s
    from emcm.models.profile_file import load_profile

    serial = parsed("--id", parse_endpoint, id_)
    meter_zone = parsed("--timezone", parse_zone, zone) or UTC
    service = load_profile(profile).service
    metrology = G3Metrology(service, seed, serial, meter_zone, installation_s(now_us()))
    return CosemMeter(metrology, now_us)
