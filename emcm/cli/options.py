"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import typer

from emcm.kernel.errors import InputError

T = TypeVar("T")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Program = Annotated[
    Path,
    typer.Argument(metavar="PROGRAM", help="A program: .yaml, .xml, .txtpb or .bin.", show_default=False),
]
Unchecked = Annotated[
    bool, typer.Option("--unchecked", help="Take the program as it is, even if it is invalid.")
]
Timezone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The zone of times that have none, like America/Chicago.")
]
State = Annotated[
    Path, typer.Option("--state", envvar="EMCM_STATE", metavar="DIR", help="The fleet's state directory.")
]
DEFAULT_STATE = Path(".emcm")
FleetFile = Annotated[
    Path | None, typer.Option("-f", "--file", metavar="FILE", help="The fleet file.  [default: fleet.yaml]")
]
DEFAULT_FLEET_FILE = Path("fleet.yaml")
# Scripts may give -f to every command, though most work from the state alone.
IgnoredFleetFile = Annotated[Path | None, typer.Option("-f", "--file", hidden=True)]
To = Annotated[str, typer.Option("--to", metavar="T", help="all, or groups and ids separated by commas.")]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"],
    typer.Option(case_sensitive=False, help="info adds decisions; debug adds each fragment and operation."),
]


def group(help_text: str) -> typer.Typer:
    return typer.Typer(
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def parsed(flag: str, parse: Callable[[str], T], text: str | None) -> T | None:
    """The value of an optional flag. An error names the flag."""
    try:
        return None if text is None else parse(text)
    except InputError as error:
        raise error.at(flag) from None
