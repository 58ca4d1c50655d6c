"""Reading a scenario file. A replay file is one too."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from emcm.fleet.config import FleetConfig
from emcm.fleet.file import layout_of, load_fleet_config
from emcm.formats.files import read_text
from emcm.formats.forms import Form, Text, fill, format_version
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


class _File(Form):
    format: Annotated[int, format_version(FORMAT)] = FORMAT
    name: Text | None = None
    failed: Text | None = None  # in a replay file: the invariant
    fleet: Any = None
    steps: list[Any]


@dataclass(frozen=True, slots=True)
class Scenario:
    file: str
    name: str
    layout: FleetConfig
    steps: tuple[Step, ...]


def shipped() -> list[Path]:
    """In the order of their numbers."""
    folder = Path(str(resources.files("emcm.scenario") / "shipped"))
    return sorted(
        folder.glob("*.yaml"), key=lambda path: [part.zfill(3) for part in path.name.split("-")[0].split(".")]
    )


def load_scenario(path: Path, layout: FleetConfig | None = None) -> Scenario:
    return parse_scenario(read_text(path, _MOST_BYTES), str(path), layout)


def parse_scenario(text: str, name: str, layout: FleetConfig | None = None) -> Scenario:
    """`layout` takes the place of the file's fleet."""
    try:
        return _read_scenario(parse_yaml(text, name, _MOST_VALUES), layout)
    except InputError as error:
        raise mask_error(error, text.encode(errors="replace")) from None


def _read_scenario(tree: YamlTree, layout: FleetConfig | None) -> Scenario:
    name, folder = tree.name, Path(tree.name).parent
    form = fill(_File, tree)
    with _placed(tree.part(("fleet",), None)):
        layout = layout or _layout(tree, form.fleet, folder)
        if layout.has_real_meter:
            raise InputError("a scenario runs in virtual time, so it can't use a real meter", "use a profile")
    if not form.steps:
        raise tree.error(("steps",), "the scenario has no steps", "add some")
    varied, steps = VariedBytes(tree), []
    for index, given in enumerate(form.steps):
        place = "steps", index
        steps.append(_step(StepSource(tree.part(place, varied.expand(given, place)), folder, layout)))
    return Scenario(name, form.name or Path(name).stem, layout, tuple(steps))


def _layout(tree: YamlTree, given: Any, folder: Path) -> FleetConfig:
    if isinstance(given, str) and not given.strip():
        raise InputError("fleet is empty", "give a fleet or its path, or leave the key out")
    if isinstance(given, str):
        return load_fleet_config(folder / given)
    return layout_of(tree.part(("fleet",), given or {"endpoints": [{"count": "1"}]}), folder)


def _step(setting: StepSource) -> Step:
    tree = setting.tree
    verbs: dict[str, type[Step]] = {kind.verb(): kind for kind in gather("emcm.scenario.steps", "STEPS")}
    keys = list(tree.data) if isinstance(tree.data, dict) else []
    if (verb := next((key for key in keys if key in verbs), None)) is None:
        first = keys[0] if keys else str(tree.data)
        raise tree.error(
            (), f"{quoted(first)} is not a step of the form 'verb: value'", suggest(first, verbs)
        )
    step = fill(verbs[verb], tree)
    with _placed(tree):
        step.prepare(setting)
    return step


@contextmanager
def _placed(tree: YamlTree) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (
            error if error.line else tree.error((), str(error).removeprefix(f"{tree.name}: "), "")
        ) from None
