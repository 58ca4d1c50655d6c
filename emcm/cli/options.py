"""Options that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer
from typer.core import TyperGroup

from emcm.cli.arguments import CheckedCommand
from emcm.kernel.errors import InputError

T = TypeVar("T")
Command = Callable[..., None]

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


class _CheckedTyper(typer.Typer):
    """Gives every command that is added to it the checks of `CheckedCommand`."""

    def command(self, name: str | None = None, **settings: Any) -> Any:
        return super().command(name, cls=CheckedCommand, **settings)


def group(help_text: str, sections: Mapping[str, str] | None = None) -> typer.Typer:
    """`sections` has the headings of its help, each with the names of its commands."""

    class Group(TyperGroup):
        def format_commands(self, ctx: Any, formatter: Any) -> None:
            for heading, names in (sections or {"Commands": " ".join(self.commands)}).items():
                with formatter.section(heading):
                    # Whole first sentences, which would otherwise be cut to fit one line.
                    formatter.write_dl([(n, self.commands[n].get_short_help_str(200)) for n in names.split()])

    return _CheckedTyper(
        cls=Group,
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def with_flags(name: str, bundle: type) -> Callable[[Command], Command]:
    """Show typer a flag for each field of the dataclass `bundle`, in place of the parameter `name`."""
    flags = inspect.signature(bundle).parameters

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gather(**given: Any) -> None:
            command(**{name: bundle(**{flag: given.pop(flag) for flag in flags})}, **given)

        own = [each for each in inspect.signature(command).parameters.values() if each.name != name]
        parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own, *flags.values())]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {each.name: each.annotation for each in parameters}
        return gather

    return decorate


def parsed(flag: str, parse: Callable[[str], T], text: str | None) -> T | None:
    """The value of an optional flag. An error names the flag."""
    try:
        return None if text is None else parse(text)
    except InputError as error:
        raise error.at(flag) from None
