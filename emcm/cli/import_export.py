"""What the commands that import and export share."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from emcm.cli.live import ask
from emcm.cli.output import say, say_json, say_table
from emcm.formats.files import write_file
from emcm.kernel.errors import InputError

DryRun = Annotated[bool, Option("--dry-run", help="Check it and say what it would do, but change nothing.")]
Output = Annotated[Path | None, Option("-o", "--output", metavar="FILE", help="Write it here.")]


def operate(state: Path, **call: Any) -> Any:
    from emcm.protocols.pb.operate_pb2 import Call

    try:
        encoded = Call(**call).SerializeToString()
    except ValueError as error:
        raise InputError(f"an argument can't be sent: {error}") from None
    return ask(state, operate=encoded)


def say_change(answer: dict[str, Any], text: str, as_json: bool) -> None:
    if as_json:
        say_json(answer)
    else:
        say(f"Dry run; nothing has changed. {text}" if answer.get("dry_run") else text)


def say_rows(rows: list[dict[str, Any]], columns: tuple[str, ...], none: str, as_json: bool) -> None:
    if as_json:
        say_json(rows)
    elif rows:
        say_table([columns, *([row.get(column, "") for column in columns] for row in rows)])
    else:
        say(none)


def deliver(text: str, value: object, output: Path | None, as_json: bool) -> None:
    """An export, whose JSON form is `value`."""
    if output is not None:
        write_file(output, text.encode())
    if as_json:
        say_json(value if output is None else {"file": str(output)})
    elif output is None:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
