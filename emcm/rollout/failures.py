"""Saying why a rollout's program failed on a meter, by the fields of that meter's variant."""

from functools import cached_property

from emcm.program.plan import plan_message
from emcm.program.steps import ReadStep
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.rollout.comparing import compare
from emcm.rollout.configuration import Configuration
from emcm.rollout.sender import Answer
from emcm.rollout.table_steps import extent_of, name_step
from emcm.rollout.variants import Variant


class FailureExplainer:
    """Explains the answers of one variant's meters. Many fail alike, and are looked at once."""

    def __init__(self, variant: Variant, catalog: LayoutCatalog) -> None:
        self._variant = variant
        self._catalog = catalog
        self._named: dict[tuple[ReadStep, bytes], str] = {}

    def explain(self, answer: Answer) -> str:
        """Say why an answer is no success. Empty if it is one."""
        failure = answer.failure()
        response = answer.decode_response()
        if failure is None or failure.index is None or response is None or answer.request is None:
            return answer.explain()
        step = plan_message(answer.request).steps[failure.index]
        if isinstance(step, ReadStep) and failure.expected:
            key = step, response.results[-1].tableData
            if key not in self._named:
                self._named[key] = self._name_failed_check(*key)
            if self._named[key]:
                return self._named[key]
        return f"{name_step(step)}: {failure.finding}"

    @cached_property
    def _changed(self) -> Configuration:
        return self._variant.edit.applied_to(self._variant.configuration)

    def _name_failed_check(self, step: ReadStep, data: bytes) -> str:
        """Name the first field that a check found wrong. Empty unless it expects the old or the new bytes."""
        check = step.validation
        if check is None or check.negated or check.exact is None or len(data) != len(check.exact):
            return ""
        for expected in (self._variant.configuration, self._changed):
            extent = extent_of(step, expected)
            if expected.tables.get(step.table, b"")[extent.start : extent.stop] != check.exact:
                continue
            found = expected.with_bytes(
                {(step.table, at): byte for at, byte in enumerate(data, extent.start)}
            )
            for first in compare(expected, found, self._catalog):
                return f"{first.place}: expected {first.texts[0]}, found {first.texts[1]}"
        return ""
