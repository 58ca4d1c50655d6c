"""The flags that several commands share, and the means to declare commands and to parse their flags."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option
from typer.core import TyperGroup

from emcm.cli.arguments import CheckedCommand
from emcm.formats.values import parsed as parsed
from emcm.formats.values import quoted

Command = Callable[..., None]

Json = Annotated[bool, Option("--json", help="Print one JSON value.")]
Program = Annotated[
    Path,
    Argument(metavar="PROGRAM", help="A program: .yaml, .xml, .txtpb or .bin.", show_default=False),
]
Unchecked = Annotated[bool, Option("--unchecked", help="Take the program as it is, even if it is invalid.")]
Timezone = Annotated[
    str | None, Option(metavar="ZONE", help="The zone of times that have none, like America/Chicago.")
]
State = Annotated[
    Path, Option("--state", envvar="EMCM_STATE", metavar="DIR", help="The fleet's state directory.")
]
DEFAULT_STATE = Path(".emcm")
FleetFile = Annotated[
    Path | None, Option("-f", "--file", metavar="FILE", help="The fleet file.  [default: fleet.yaml]")
]
DEFAULT_FLEET_FILE = Path("fleet.yaml")
# Scripts may give -f to every command, though most work from the state alone.
IgnoredFleetFile = Annotated[Path | None, Option("-f", "--file", hidden=True)]
To = Annotated[str, Option("--to", metavar="T", help="all, or groups and ids separated by commas.")]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"],
    Option(case_sensitive=False, help="info adds decisions; debug adds each fragment and operation."),
]
MAX_SEED = (1 << 63) - 1
Seed = Annotated[int | None, Option(min=0, max=MAX_SEED, metavar="N", help="In place of the file's.")]
_MOST_JOBS = 1024


def _parse_jobs(value: str | int) -> int | None:
    """Return the number that `--jobs` gives, or None for `auto`. Typer passes the default in too."""
    if str(value).strip().lower() == "auto":
        return None
    try:
        jobs = int(value)
    except ValueError:
        raise typer.BadParameter(f"{quoted(str(value))} is neither a whole number nor auto") from None
    if jobs < 1:
        raise typer.BadParameter(f"{jobs} is less than 1")
    return min(jobs, _MOST_JOBS)


def _jobs_option(help_text: str) -> Any:
    return Option("--jobs", "-j", parser=_parse_jobs, metavar="N", help=help_text)


# With None for either of these, there is one process for each core.
Jobs = Annotated[int | None, _jobs_option("Share the access points among N processes; auto is one a core.")]
Cores = Annotated[int | None, _jobs_option("Processes. The default is auto, which is one a core.")]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Also write the results as JUnit XML.")]
DryRun = Annotated[bool, Option("--dry-run", help="Check it and say what it would do, but change nothing.")]
Output = Annotated[Path | None, Option("-o", "--output", metavar="FILE", help="Write it here.")]
Since = Annotated[str | None, Option(metavar="TIME", help="A time, or how long ago in fleet time, like 2h.")]
Until = Annotated[str | None, Option(metavar="TIME", help="Likewise.")]
AlarmCodesFile = Annotated[
    Path | None,
    Option("--codes", envvar="EMCM_ALARM_CODES", metavar="FILE", help="The events that count as alarms."),
]


class _CheckedTyper(typer.Typer):
    """A group that gives each of its commands the checks of `CheckedCommand`."""

    def command(self, name: str | None = None, **settings: Any) -> Any:
        return super().command(name, cls=CheckedCommand, **settings)


class CommandGroup(TyperGroup):
    """A group whose help gives the whole first sentence of each command."""

    def sections(self) -> Mapping[str, Iterable[str]]:
        """Return each heading of the help, with the names of the commands below it."""
        return {"Commands": self.commands}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for heading, names in self.sections().items():
            # The limit lets whole first sentences through, which would otherwise be cut to fit one line.
            rows = [(name, self.commands[name].get_short_help_str(limit=200)) for name in names]
            with formatter.section(heading):
                formatter.write_dl(rows)


def group(help_text: str, group_class: type[CommandGroup] = CommandGroup) -> typer.Typer:
    """Make a group of commands, such as `fleetctl campaign`."""
    return _CheckedTyper(
        cls=group_class,
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def with_flags(name: str, bundle: type) -> Callable[[Command], Command]:
    """Make a decorator that lets a command take many flags as one parameter, `name`.

    Typer sees a flag for each field of the dataclass `bundle`, and the command is given an instance of it.
    """
    flags = inspect.signature(bundle).parameters

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gather(**given: Any) -> None:
            bundled = {flag: given.pop(flag) for flag in flags}
            given[name] = bundle(**bundled)
            command(**given)

        own = [each for each in inspect.signature(command).parameters.values() if each.name != name]
        parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own, *flags.values())]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {each.name: each.annotation for each in parameters}
        return gather

    return decorate
