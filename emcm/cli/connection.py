"""The flags that say how to reach a real meter, declared once for every `meter` command."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from emcm.cli.options import parsed
from emcm.kernel.values import parse_zone

if TYPE_CHECKING:
    from emcm.access.settings import Settings
    from emcm.links.line import Line

ProtocolName = Annotated[
    Literal["c1218", "c1221"], Option(case_sensitive=False, help="The meter's protocol.")
]
Baud = Annotated[int, Option(min=50, max=4_000_000, metavar="N", help="The line's speed.")]
PasswordEnv = Annotated[str | None, Option(metavar="NAME", help="The variable that holds the password.")]
PasswordFile = Annotated[Path | None, Option(metavar="FILE", help="The file that holds the password.")]
PasswordPad = Annotated[
    Literal["nul", "space"], Option(case_sensitive=False, help="What fills a password out to 20 bytes.")
]
AllowWrites = Annotated[bool, Option("--allow-writes", help="Let it write to the meter and run procedures.")]


@dataclass(frozen=True)
class Connection:
    port: Annotated[str, Option("--port", metavar="PORT", help="A device, a pty or socket://HOST:PORT.")]
    protocol: ProtocolName = "c1218"
    baud: Baud = 9600
    user_id: Annotated[int, Option(min=0, max=0xFFFF, metavar="N", help="The id to log on with.")] = 0
    user: Annotated[str, Option(metavar="NAME", help="The name to log on with.")] = "emcm"
    password_env: PasswordEnv = None
    password_file: PasswordFile = None
    password_pad: PasswordPad = "nul"
    echo: Annotated[bool | None, Option(help="Whether the probe echoes. By default that is detected.")] = None
    rts: Annotated[bool, Option(help="The level of RTS, which powers some probes.")] = True
    dtr: Annotated[bool, Option(help="The level of DTR, likewise.")] = False
    full_reads: Annotated[
        Literal["continue", "as-is"], Option(help="Whether a full read that is cut goes on by offset.")
    ] = "continue"

    def line(self) -> "Line":
        from emcm.links.ports import line_to

        return line_to(self.port, self.baud, rts=self.rts, dtr=self.dtr)

    def settings(self, *, allow_writes: bool = False, timezone: str | None = None) -> "Settings":
        from emcm.access.settings import Settings, load_password, parse_user

        return Settings(
            protocol=self.protocol,
            user_id=self.user_id,
            user=parse_user(self.user),
            password=load_password(self.password_env, self.password_file, self.password_pad),
            echo=self.echo,
            allow_writes=allow_writes,
            continue_full_reads=self.full_reads == "continue",
            zone=parsed("--timezone", parse_zone, timezone),
        )


def with_connection(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer a flag for each field of `Connection`, in place of the command's `connection`."""
    flags = inspect.signature(Connection).parameters
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "connection"]

    @wraps(command)
    def gather(**given: Any) -> None:
        command(connection=Connection(**{name: given.pop(name) for name in flags}), **given)

    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in (*own, *flags.values())
    ]
    gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather
