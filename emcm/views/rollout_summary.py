"""What `top` and the HTML report show of rollouts, for the endpoints and the time of a `QueryScope`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from emcm.controller.insight.campaigns import campaign_names
from emcm.controller.insight.scope import QueryScope
from emcm.controller.queries import programs_of
from emcm.formats.values import parse_endpoint
from emcm.kernel.store import Store
from emcm.program.plan import plan_message
from emcm.rollout import stored
from emcm.rollout.change import Verdict
from emcm.rollout.reports import ROLLOUT_VERDICTS, RolloutReport, needs_attention, report_on_record
from emcm.rollout.stored import MeterRecord, MeterStep, Rollout, RolloutRecord, Stage
from emcm.views.meter_lines import MeterLine, rollout_lines
from emcm.views.rollout_text import count_changes, name_variant
from emcm.views.text import as_sentence, counted

_UNTROUBLED_VERDICTS = {Verdict.DONE, Verdict.UP_TO_DATE, Verdict.LEFT_ALONE}


class VerdictCounts(NamedTuple):
    """How many meters of a variant or a wave have each verdict. No count is 0."""

    name: str
    counts: dict[str, int]

    @classmethod
    def of(cls, name: str, meters: Mapping[str, int]) -> "VerdictCounts":
        return cls(
            name, {str(verdict): meters[verdict] for verdict in ROLLOUT_VERDICTS if meters.get(verdict)}
        )


@dataclass(frozen=True, slots=True, eq=False)
class RolloutSummary:
    """One rollout or rollback. All its counts are of the meters in the scope."""

    rollout: Rollout
    report: RolloutReport
    attention: list[MeterLine]  # in the order of the report's reasons, so the most harmful come first
    as_meant: int  # how many meters are done or up to date, and need no attention
    held: int  # how many wait for their wave
    pending: int  # those, and the others that are under way and need no attention yet
    has_written: bool

    def notices(self) -> Iterator[str]:
        """Yield the sentences that someone has to read before relying on its counts."""
        report = self.report
        if "note" in report:
            yield as_sentence(f"{report['state']}: {report['note']}")
        if report["state"] == Stage.BLOCKED:
            yield "Nothing was written, as the change does not fit some meters."
        if report["state"] == "running" and report["pending"]:
            yield f"The verdict on {counted(report['pending'], 'meter')} may still change."
        elif self.held:
            yield f"Later waves hold {counted(self.held, 'meter')}, counted as untouched."
        for number in report.get("rolled_back_by", ()):
            yield f"Rollout {number} is a rollback of this one, and has later verdicts."

    def by_variant(self, most: int) -> list[VerdictCounts]:
        """Count the verdicts of `most` variants, and of the meters that have none as they were not read."""
        variants = self.report["variants"]
        unread = Counter(self.report["meters"])
        for variant in variants:
            unread.subtract(variant["meters"])
        if len(variants) > most:
            # Those with trouble must not be the ones that are left out.
            variants = sorted(variants, key=lambda variant: variant["meters"].keys() <= _UNTROUBLED_VERDICTS)
        parts = [
            VerdictCounts.of(f"{each['variant']}: {name_variant(each)}", each["meters"])
            for each in variants[:most]
        ]
        if unread.total():
            parts.append(VerdictCounts.of("Not read", unread))
        return parts

    def by_wave(self) -> list[VerdictCounts]:
        parts = []
        for wave in self.report["waves"]:
            remark = "" if wave["sent"] else ", not sent"
            parts.append(VerdictCounts.of(f"Wave {wave['wave']}{remark}", wave["meters"]))
        return parts

    def change_lists(self) -> Iterator[tuple[str, list[tuple[str, int]]]]:
        """Yield a heading with what its plan changes, and one with what else follows, each line counted."""
        for heading, key in (("Change", "summary"), ("Side effect", "effects")):
            if lines := count_changes(self.report["variants"], key):
                yield heading, lines

    @property
    def cannot_undo_heading(self) -> str:
        return "Not undone" if "rollback_of" in self.report else "A rollback can't undo"


async def rollouts_during(store: Store, scope: QueryScope) -> list[Rollout]:
    """Return the rollouts and rollbacks that overlap a scope's time, the newest first."""
    found = []
    for rollout in reversed(await stored.read_rollouts(store)):
        ended_before = not is_open(rollout) and (rollout.ended_us or 0) < scope.since_us
        if rollout.kind.writes and rollout.started_us <= scope.until_us and not ended_before:
            found.append(rollout)
    return found


def is_open(rollout: Rollout) -> bool:
    """Whether a rollout is running, or waits to be resumed."""
    return rollout.is_running or rollout.stage == Stage.HALTED


async def load_in_scope(store: Store, scope: QueryScope, rollout: Rollout) -> RolloutRecord:
    """Load a rollout with only the meters that are in a scope, and only their variants."""
    record = await stored.load_record(store, rollout.id, with_snapshots=False)
    if scope.addresses is None:
        return record
    meters = {address: meter for address, meter in record.meters.items() if scope.has(address)}
    numbers = {meter.variant for meter in meters.values()}
    variants = {number: variant for number, variant in record.variants.items() if number in numbers}
    return replace(record, meters=meters, variants=variants)


async def summarise_rollout(store: Store, scope: QueryScope, rollout: Rollout) -> RolloutSummary:
    """Sum up a rollout as it stands now. Its report counts 0 endpoints if none is in the scope."""
    record = await load_in_scope(store, scope, rollout)
    report = await report_on_record(store, record)
    troubled = (
        record.meters[parse_endpoint(id_)] for each in report["attention"] for id_ in each["endpoints"]
    )
    others = [meter for meter in record.meters.values() if not needs_attention(meter, record)]
    ended = [meter for meter in others if meter.step == MeterStep.ENDED]
    return RolloutSummary(
        rollout,
        report,
        attention=await rollout_lines(store, troubled),
        as_meant=sum(meter.verdict in (Verdict.DONE, Verdict.UP_TO_DATE) for meter in ended),
        held=len(record.meters_at(MeterStep.HELD)),
        pending=len(others) - len(ended),
        has_written=any(_was_written(meter, record, scope) for meter in record.meters.values()),
    )


async def folded_campaigns(store: Store) -> set[int]:
    """Return the campaigns that audits and rollouts have started, which are not shown by themselves."""
    folded = await stored.campaigns_of_rollouts(store)
    # A read that was given up stays stored until its endpoints confirm that. Only its name says whose it is.
    titles = tuple(f"{rollout.title}: " for rollout in await stored.read_rollouts(store))
    names = await campaign_names(store)
    candidates = [id_ for id_, name in names.items() if id_ not in folded and name.startswith(titles)]
    for id_, message in (await programs_of(store, candidates)).items():
        if plan_message(message).first_write is None:
            folded.add(id_)
    return folded


def _was_written(meter: MeterRecord, record: RolloutRecord, scope: QueryScope) -> bool:
    """Whether a rollout has changed a meter, or may have."""
    if meter.step == MeterStep.SENT:
        return (record.request.policy.start_us or 0) <= scope.inventory.now_us
    return bool(meter.may_have_written) and meter.verdict != Verdict.UNTOUCHED
