"""The steps of a scenario. Each module lists its classes in `STEPS`; a class's first key is its verb."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import PrivateAttr

from emcm.fleet.config import FleetConfig
from emcm.formats.forms import Form
from emcm.formats.yaml_tree import YamlTree
from emcm.scenario.context import ScenarioContext


@dataclass(frozen=True, slots=True)
class StepSource:
    """What a step is read in: its own part of the file, and the fleet."""

    tree: YamlTree
    folder: Path
    layout: FleetConfig


class Step(Form):
    _line: int = PrivateAttr(0)

    @classmethod
    def verb(cls) -> str:
        name, info = next(iter(cls.model_fields.items()))
        return info.alias or name

    @property
    def line(self) -> int:
        return self._line

    @property
    def is_check(self) -> bool:
        """Whether it checks something, so that a run which ends before it has shown too little."""
        return self.verb().startswith("expect")

    def prepare(self, setting: StepSource) -> None:
        """Check and load whatever can be before anything runs."""
        self._line = setting.tree.line(())
        if isinstance(to := getattr(self, "to", None), str):
            setting.layout.resolve(to, with_g3=True)

    async def play(self, stage: ScenarioContext) -> None:
        raise NotImplementedError
