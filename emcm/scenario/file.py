"""Reading a scenario file. A replay file is one too."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from emcm.fleet.config import FleetConfig
from emcm.fleet.file import fleet_config_of, load_fleet_config
from emcm.formats.files import read_text
from emcm.formats.forms import Bool, Form, Text, fill, format_version
from emcm.formats.values import quoted
from emcm.formats.yaml_tree import YamlTree, parse_yaml
from emcm.kernel.errors import InputError, suggest
from emcm.program.masking import mask_error
from emcm.scenario.discovery import gather
from emcm.scenario.steps import Step, StepSource
from emcm.scenario.varied_bytes import VariedBytes

FORMAT = 1
# The longest soak draws about 220,000 values in 4 MiB.
_MOST_VALUES = 300_000
_MOST_BYTES = 8 << 20


class _ScenarioForm(Form):
    """The top-level keys of a scenario file."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    name: Text | None = None
    failed: Text | None = None  # in a replay file: the invariant
    strict: Bool = False
    fleet: Any = None
    steps: list[Any]


@dataclass(frozen=True, slots=True)
class Scenario:
    """A scenario that has been read and checked."""

    file: str
    name: str
    config: FleetConfig
    steps: tuple[Step, ...]
    # Whether it fails if a program makes part of its change, or repeats a procedure that it must not.
    is_strict: bool = False

    @property
    def has_rollouts(self) -> bool:
        return any(step.uses_rollouts for step in self.steps)


def shipped_scenarios() -> list[Path]:
    """Return the scenarios that `selftest` runs, in the order of their numbers."""
    folder = Path(str(resources.files("emcm.scenario") / "shipped"))
    return sorted(
        folder.glob("*.yaml"), key=lambda path: [part.zfill(3) for part in path.name.split("-")[0].split(".")]
    )


def load_scenario(path: Path, config: FleetConfig | None = None) -> Scenario:
    return parse_scenario(read_text(path, _MOST_BYTES), str(path), config)


def parse_scenario(text: str, name: str, config: FleetConfig | None = None) -> Scenario:
    """Read a scenario from its text. A `config` takes the place of the file's own fleet."""
    try:
        return scenario_of(parse_yaml(text, name, _MOST_VALUES), config)
    except InputError as error:
        raise mask_error(error, text.encode(errors="replace")) from None


def scenario_of(tree: YamlTree, config: FleetConfig | None = None) -> Scenario:
    """Check a scenario's keys, and read its fleet and its steps."""
    name = tree.name
    folder = Path(tree.name).parent
    form = fill(_ScenarioForm, tree)
    with _errors_at(tree.part(("fleet",), None)):
        config = config or _read_fleet(tree, form.fleet, folder)
        if config.has_real_meter:
            raise InputError("a scenario runs in virtual time, so it can't use a real meter", "use a profile")
    if not form.steps:
        raise tree.error(("steps",), "the scenario has no steps", "add some")
    varied = VariedBytes(tree)
    steps = []
    for index, given in enumerate(form.steps):
        place = "steps", index
        steps.append(_read_step(StepSource(tree.part(place, varied.expand(given, place)), folder, config)))
    return Scenario(name, form.name or Path(name).stem, config, tuple(steps), form.strict)


def _read_fleet(tree: YamlTree, given: Any, folder: Path) -> FleetConfig:
    """Read a scenario's fleet: inline, from another file, or by default one endpoint."""
    if isinstance(given, str) and not given.strip():
        raise InputError("fleet is empty", "give a fleet or its path, or leave the key out")
    if isinstance(given, str):
        return load_fleet_config(folder / given)
    return fleet_config_of(tree.part(("fleet",), given or {"endpoints": [{"count": "1"}]}), folder)


def _read_step(source: StepSource) -> Step:
    """Read one step. Its verb is the first of its keys that is one."""
    tree = source.tree
    verbs = _steps_by_verb()
    keys = list(tree.data) if isinstance(tree.data, dict) else []
    verb = next((key for key in keys if key in verbs), None)
    if verb is None:
        first = keys[0] if keys else str(tree.data)
        raise tree.error(
            (), f"{quoted(first)} is not a step of the form 'verb: value'", suggest(first, verbs)
        )
    step = fill(verbs[verb], tree)
    with _errors_at(tree):
        step.prepare(source)
    return step


@cache
def _steps_by_verb() -> dict[str, type[Step]]:
    return {kind.verb: kind for kind in gather("emcm.scenario.steps", "STEPS")}


@contextmanager
def _errors_at(tree: YamlTree) -> Iterator[None]:
    """Give any InputError of the block that has no line the line of `tree`."""
    try:
        yield
    except InputError as error:
        if error.line:
            raise
        raise tree.error((), str(error).removeprefix(f"{tree.name}: "), "") from None
