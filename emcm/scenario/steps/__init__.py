"""The steps of a scenario.

To add one, subclass `Step`, give it a `verb` and a field under that key, and list it in its module's `STEPS`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from pydantic import PrivateAttr

from emcm.fleet.config import FleetConfig
from emcm.formats.forms import Form
from emcm.formats.yaml_tree import YamlTree
from emcm.scenario.context import ScenarioContext


@dataclass(frozen=True, slots=True)
class StepSource:
    """Where a step comes from: its own part of the file, that file's folder, and the fleet that it is for."""

    tree: YamlTree
    folder: Path
    config: FleetConfig


class Step(Form):
    """One step of a scenario. Its fields are the keys that users write."""

    # The key by which a scenario names this kind of step.
    verb: ClassVar[str]
    # Whether a scenario that has this step needs the checker of rollouts.
    uses_rollouts: ClassVar[bool] = False
    _line: int = PrivateAttr(0)

    @property
    def line(self) -> int:
        return self._line

    @property
    def is_check(self) -> bool:
        """Whether it checks something, so that a run which ends before it has shown too little."""
        return self.verb.startswith("expect")

    @property
    def keys_for_checkers(self) -> list[str]:
        """The keys that it was given which ask what only the checkers know."""
        return []

    def prepare(self, source: StepSource) -> None:
        """Check and load whatever can be before anything runs."""
        self._line = source.tree.line(())
        to = getattr(self, "to", None)
        if isinstance(to, str):
            source.config.resolve(to, with_g3=True)

    async def play(self, context: ScenarioContext) -> None:
        """Carry the step out. Raises Violation if an expectation does not hold."""
        raise NotImplementedError
