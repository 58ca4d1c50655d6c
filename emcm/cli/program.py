"""`fleetctl program`: working on program files, with no meter and no fleet."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from emcm.cli.interrupts import run_interruptibly
from emcm.cli.options import Json, Program, Timezone, Unchecked, group, parsed
from emcm.cli.output import note, say, say_json
from emcm.formats.files import protecting_inputs, write_file
from emcm.formats.values import parse_int, parse_posix_time, parse_time, parse_zone
from emcm.kernel.errors import InputError
from emcm.protocols.ota import Opcode

if TYPE_CHECKING:
    from emcm.program.source import ProgramSource

app = group("Check, convert, decode and rehearse programs.")

Time = Annotated[str | None, typer.Option(metavar="T", help="ISO 8601, or POSIX seconds.")]


class MessageKind(StrEnum):
    """The choices of `show --as`. Each has the name of an `Opcode`."""

    REQUEST = "request"
    RESPONSE = "response"
    ABORT = "abort"
    ERROR_INDICATION = "error"


class SchemaForm(StrEnum):
    YAML = "yaml"
    XML = "xml"


@app.command()
def check(
    programs: Annotated[
        list[Path], typer.Argument(metavar="PROGRAM...", help="In any of the four forms.", show_default=False)
    ],
    timezone: Timezone = None,
    as_json: Json = False,
) -> None:
    """Find what is wrong with programs, and warn of likely mistakes."""
    from emcm.program.source import advise, load

    zone = parsed("--timezone", parse_zone, timezone)
    results: list[dict[str, Any]] = []
    for path in programs:
        try:
            source = load(path, zone=zone)
        except InputError as error:
            note(f"error: {error}")
            results.append({"file": str(path), "ok": False, "error": str(error)})
            continue
        warnings = [str(advice) for advice in advise(source)]
        for warning in warnings:
            note(f"warning: {warning}")
        results.append(_summary(path, source, len(source.message)) | {"ok": True, "warnings": warnings})
        if not as_json:
            say("{file}: ok (operations: {operations:,}, bytes: {bytes:,})".format_map(results[-1]))
    if as_json:
        say_json({"programs": results})
    if not all(result["ok"] for result in results):
        raise typer.Exit(InputError.exit_status)


@app.command()
def build(
    program: Program,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="Its extension chooses the form.")
    ],
    header: Annotated[bool, typer.Option("--header", help="Start a .bin with the opcode and CRC.")] = False,
    corr_id: Annotated[
        str | None, typer.Option(metavar="N", help="The id that the response repeats.")
    ] = None,
    start: Time = None,
    expiry: Time = None,
    retries: Annotated[str | None, typer.Option(metavar="N", help="Attempts after the first.")] = None,
    timezone: Timezone = None,
    unchecked: Unchecked = False,
    as_json: Json = False,
) -> None:
    """Convert a program to another form. The options replace the program's own settings."""
    from emcm.program import source as sources
    from emcm.protocols.pb import program_pb2 as pb

    zone = parsed("--timezone", parse_zone, timezone)
    parse_when = partial(parse_posix_time, zone=zone)
    changes = pb.C1219Req(
        corrId=parsed("--corr-id", parse_int, corr_id),
        startTime=parsed("--start", parse_when, start),
        expiryTime=parsed("--expiry", parse_when, expiry),
        numRetries=parsed("--retries", parse_int, retries),
    )
    source = sources.load(program, zone=zone, checked=not unchecked).amended(changes)
    if not unchecked:
        sources.check(source)  # the changes may have taken it past the size limit
    if sources.ProgramForm.of(program) is sources.ProgramForm.YAML:
        size = sources.save(source, output, header=header)
    else:
        # Such a program may be amended in place. YAML would lose its comments and names that way.
        with protecting_inputs():
            size = sources.save(source, output, header=header)
    if source.names is not None and not source.is_guarded:
        note(
            f"warning: {output} holds offsets in place of field names, so it can't be held against a meter's"
            " layout; add `guard: true` to the program"
        )
    summary = _summary(output, source, size)
    if as_json:
        say_json(summary)
    else:
        say("wrote {file} (operations: {operations:,}, bytes: {bytes:,})".format_map(summary))


@app.command()
def show(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A program in any form, or a binary message.", show_default=False
        ),
    ],
    kind: Annotated[
        MessageKind | None, typer.Option("--as", help="What a file with no header holds.")
    ] = None,
    timezone: Timezone = None,
    as_json: Json = False,
) -> None:
    """Decode a request, a response, an abort or an error indication."""
    from emcm.program.describe import describe_message, describe_request
    from emcm.program.masking import to_masked_plain
    from emcm.program.source import decode_message, load_message, open_message, unknown_field

    data = load_message(file, zone=parsed("--timezone", parse_zone, timezone))
    try:
        opcode, payload = open_message(data, Opcode[kind.name] if kind else None)
        if opcode is Opcode.REQUEST and not as_json:
            # Taken one operation at a time, so that a malformed one does not hide the others.
            say(describe_request(payload))
            return
        message = decode_message(data, opcode)
    except InputError as error:
        raise error.at(str(file)) from None
    if unknown := unknown_field(message):
        note(f"warning: {file}: {unknown} is unknown or has an unknown value, and is not shown")
    if as_json:
        say_json(to_masked_plain(message))
    else:
        say(describe_message(message))


@app.command()
def rehearse(
    program: Program,
    profile: Annotated[str, typer.Option(metavar="P", help="A shipped profile, or a clone or other file.")],
    cut_power: Annotated[
        bool, typer.Option("--cut-power", help="Also try a power cut after each operation.")
    ] = False,
    at: Annotated[str | None, typer.Option(metavar="T", help="When it is sent. By default, now.")] = None,
    timezone: Timezone = None,
    unchecked: Unchecked = False,
    list_all: Annotated[
        bool, typer.Option("--all", help="Also list each field that changes as a side effect.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show what a program would change in a meter, and what else follows. No real meter is touched."""
    from emcm.models.profile_file import load_profile
    from emcm.program.plan import plan_request
    from emcm.program.source import load
    from emcm.workbench.rehearsal import rehearse_plan
    from emcm.workbench.rehearsal_text import describe_rehearsal

    zone = parsed("--timezone", parse_zone, timezone)
    at_us = parsed("--at", partial(parse_time, zone=zone), at)
    source = load(program, zone=zone, checked=not unchecked)
    plan = plan_request(source.payload)
    rehearsal = run_interruptibly(
        rehearse_plan(
            plan, load_profile(profile), names=source.names, cut_power=cut_power, at_us=at_us, zone=zone
        )
    )
    if as_json:
        say_json(rehearsal.as_json())
    else:
        say(describe_rehearsal(rehearsal, list_all=list_all))
    if not rehearsal.passed:
        raise typer.Exit(1)


@app.command()
def derive(
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A target file.", show_default=False)],
    profile: Annotated[str, typer.Option(metavar="P", help="A shipped profile, or a clone or other file.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write it here. Its extension chooses the form."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write the program that brings one kind of meter to a target, as commented YAML."""
    from emcm.models.profile_file import load_profile
    from emcm.program import source as sources
    from emcm.rollout.for_profile import derive_for_profile
    from emcm.rollout.target import load_target

    derived = run_interruptibly(derive_for_profile(load_target(target), load_profile(profile)))
    if output is None:
        if as_json:
            say_json({"program": derived.text, "changes": derived.changes, "effects": derived.effects})
        else:
            say(derived.text.rstrip())
        return
    if sources.ProgramForm.of(output) is sources.ProgramForm.YAML:
        write_file(output, derived.text.encode())
    else:
        sources.save(derived.source, output)
    summary = _summary(output, derived.source, len(derived.source.message))
    if as_json:
        say_json(summary | {"changes": derived.changes, "effects": derived.effects})
    else:
        say("wrote {file} (operations: {operations:,}, bytes: {bytes:,})".format_map(summary))


@app.command()
def schema(
    form: Annotated[SchemaForm, typer.Argument(help="Which form.", show_default=False)], as_json: Json = False
) -> None:
    """Print the JSON Schema of the YAML form, or the XSD of the XML form."""
    from emcm.program import source as sources

    text = sources.schema(form)
    if as_json and form is SchemaForm.XML:
        say_json({"xsd": text})
    else:
        say(text.rstrip())


def _summary(path: Path, source: "ProgramSource", size: int) -> dict[str, Any]:
    from emcm.program.plan import plan_request

    return {"file": str(path), "operations": len(plan_request(source.payload).steps), "bytes": size}
