"""A user's fleet file and programs, made fit for a soak or refused before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from emcm.fleet.config import FleetConfig
from emcm.fleet.file import fleet_config_of
from emcm.fleet.fleet import VIRTUAL_START_US, check_writes
from emcm.fleet.named_fields import check_named_fields, new_meters
from emcm.formats.files import read_text
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.clock import DAY, MILLISECOND
from emcm.kernel.errors import InputError
from emcm.program.masking import holds_secret
from emcm.program.plan import plan_request
from emcm.program.source import ProgramSource, load
from emcm.protocols.pb import program_pb2 as pb
from emcm.scenario.soak.draft import Data

# The checkers need the whole record, and a soak serves no MDMS.
_KEYS_LEFT_OUT = ("keep_campaigns", "keep_readings", "mdms")
# Well within the time that a campaign is given to end.
_LONGEST_PROGRAM_DAYS = 300


@dataclass(frozen=True, slots=True)
class OwnProgram:
    """One of the user's programs."""

    # Without its named fields, which can't be handed to a worker process.
    source: ProgramSource
    # The keys of a step that sends it.
    send_keys: Data


def own_fleet(path: Path) -> tuple[Data, FleetConfig]:
    """Read a user's fleet file, as data that needs no folder of its own and as a checked configuration."""
    tree = parse_yaml(read_text(path), str(path))
    config = fleet_config_of(tree, path.parent)
    if config.has_real_meter:
        raise InputError(
            "a soak runs in virtual time, so it can't use a real meter", "use a clone", file=str(path)
        )
    entries = []
    ansi = iter(config.specs)
    g3 = iter(config.g3.specs if config.g3 else ())
    for entry in tree.data["endpoints"]:
        is_g3 = entry.get("kind", "").strip().lower() == "g3"
        spec = next(g3) if is_g3 else next(ansi)
        entry = entry | {"kind": "g3" if is_g3 else "ansi"}
        entry |= {"first_id": spec.addresses.start, "count": len(spec.addresses)}
        if meter := entry.get("meter"):
            entry["meter"] = _with_whole_paths(meter, path.parent)
        entries.append(entry)
    kept = {key: value for key, value in tree.data.items() if key not in _KEYS_LEFT_OUT}
    return {**kept, "endpoints": entries}, config


def _with_whole_paths(meter: Data, folder: Path) -> Data:
    """Return a `meter` block whose files can be found from any folder. Shipped names stay as they are."""

    def whole(name: str) -> str:
        return str((folder / name).resolve()) if (folder / name).is_file() else name

    changed: Data = {
        key: whole(meter[key]) for key in ("profile", "extends", "password_file", "key_file") if key in meter
    }
    if layouts := meter.get("layouts"):
        changed["layouts"] = whole(layouts) if isinstance(layouts, str) else list(map(whole, layouts))
    return meter | changed


def own_programs(paths: Sequence[Path], config: FleetConfig | None) -> tuple[OwnProgram, ...]:
    """Read and check a user's programs. `config` is None if the fleets are drawn."""
    programs = []
    for path in paths:
        try:
            source = load(path, zone=config.zone if config else None)
        except InputError:
            _refuse_target(path)
            raise
        try:
            _check_program(source, config)
        except InputError as error:
            raise (error if error.file else error.at(str(path))) from None
        send_keys: Data = {"send": f"hex:{source.payload.hex()}"}
        if any(map(holds_secret, pb.C1219Req.FromString(source.payload).operations)):
            # A replay file is meant to be passed on, so it names this program and does not hold it.
            send_keys = {"send": str(path.resolve()), "unchecked": True}
        programs.append(OwnProgram(replace(source, names=None), send_keys))
    return tuple(programs)


def _refuse_target(path: Path) -> None:
    """Raise InputError if a file that is no program is a target."""
    from emcm.rollout.target import load_target

    try:
        load_target(path)
    except InputError:
        return
    raise InputError(
        "this is a target, and --program needs a program",
        "write one with `fleetctl program derive`, or give the target to a scenario's `apply` step",
        file=str(path),
    ) from None


def _check_program(source: ProgramSource, config: FleetConfig | None) -> None:
    """Refuse a program that this fleet may not be sent, or that could outlast a soak's patience."""
    start_us = VIRTUAL_START_US
    if config is not None:
        if config.start_us is not None:
            start_us = config.start_us
        addresses = list(config.by_address())
        if not addresses:
            raise InputError("the fleet has only G3 endpoints, which take no program", "leave out --program")
        check_writes(config, source.message, addresses)
        if source.names is not None:
            check_named_fields(source.names, source.message, addresses, new_meters(config), start_us)
    days = _longest_run_us(source, start_us) // DAY
    if days > _LONGEST_PROGRAM_DAYS:
        raise InputError(
            f"it could take {days:,} days to end, and a soak allows {_LONGEST_PROGRAM_DAYS}",
            "give it an earlier start, fewer retries or shorter delays, or give the fleet a later `start`",
        )


def _longest_run_us(source: ProgramSource, now_us: int) -> int:
    """Return how long the program's own schedule can keep it from ending."""
    plan = plan_request(source.payload)
    request = pb.C1219Req.FromString(source.payload)
    delays_ms = sum(each.delayMsec for each in request.operations if each.action == pb.C1219_DELAY)
    attempt_us = delays_ms * MILLISECOND
    end_us = max(now_us, plan.start_us or 0) + plan.attempts * attempt_us
    end_us += (plan.attempts - 1) * plan.retry_delay_us
    if plan.expiry_us is not None:
        end_us = min(end_us, max(now_us, plan.expiry_us) + attempt_us)
    return end_us - now_us
