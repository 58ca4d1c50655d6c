"""The invariants of audits and rollouts: what they say of each meter, against what is really in it.

A rollout is judged whenever it has stopped, and again if one of its programs writes after that.
"""

from collections import Counter

from emcm.controller import queries
from emcm.kernel.clock import SECOND
from emcm.protocols.c1219.ids import table_name
from emcm.rollout import stored
from emcm.rollout.change import Verdict
from emcm.rollout.request import Kind
from emcm.rollout.stored import MeterRecord, RolloutRecord, Stage
from emcm.scenario.checkers import Checker, CheckerContext, Violation, limits
from emcm.scenario.checkers.observing import meter_of
from emcm.scenario.rollouts.history import MeterHistory, RecordedWrite
from emcm.scenario.rollouts.truth import MeterTruth

# The names of the invariants.
TRUE_VERDICT = "verdict_is_true"
OWN_BYTES = "own_bytes_only"
READ_ONLY = "audit_writes_nothing"
ENDING = "rollouts_end"

# Up to this many meters of a variant, a rollback promises a program for each, which requires its serial.
_MOST_RESTORED_SINGLY = 100


class RolloutChecker(Checker):
    """Checks each verdict, each stored snapshot and each write of a scenario's audits and rollouts."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._store = context.fleet.store
        self._histories: dict[int, MeterHistory] = {}
        # By id: each rollout as it last stood still, and those that have had a command since.
        self._records: dict[int, RolloutRecord] = {}
        self._running: set[int] = set()
        # The campaigns of `send` steps, and the id of the rollout whose program each other campaign carries.
        self._sent_campaigns: set[int] = set()
        self._rollout_of_campaign: dict[int, int] = {}
        self._receivers: dict[int, int] = {}  # how many meters each of those went to
        # How many of each endpoint's writes have been seen, and those whose sender is not yet known.
        self._writes_seen: Counter[int] = Counter()
        self._unexplained: list[tuple[int, RecordedWrite]] = []
        # Each different verdict that was checked: the rollout's id, the endpoint, the verdict and its time.
        self._checked: set[tuple[int, int, str, int | None]] = set()

    @property
    def verdicts_checked(self) -> Counter[str]:
        return Counter(verdict for _, _, verdict, _ in self._checked)

    def line_observer(self, address: int) -> MeterHistory:
        if address not in self._histories:
            self._histories[address] = MeterHistory(self.context.fleet, address)
        return self._histories[address]

    def on_campaign_sent(self, id_: int) -> None:
        self._sent_campaigns.add(id_)

    def on_rollout_command(self, id_: int) -> None:
        self._running.add(id_)

    async def between_steps(self) -> None:
        for history in self._histories.values():
            history.look()
        await self._find_campaigns_of_writes()
        to_judge = await self._load_stopped_rollouts() | self._explain_writes()
        for id_ in sorted(to_judge - self._running):
            self._judge(self._records[id_])

    async def at_end(self) -> None:
        await self.between_steps()
        for id_ in sorted(self._running):
            record = await stored.load_record(self._store, id_, with_snapshots=False)
            self._report(ENDING, record, f"it never ended, and is still {record.rollout.stage}")
        kept = {rollout.id for rollout in await stored.read_rollouts(self._store)}
        for record in self._records.values():
            if not record.rollout.kind.writes or record.rollout.id not in kept:
                continue
            for meter in record.meters.values():
                if meter.verdict == Verdict.UNKNOWN and not self._may_stay_unknown(record, meter):
                    self._report(
                        ENDING, record, f"it is unknown after a check: {meter.reason}", meter.address
                    )

    # Whose write it was

    async def _find_campaigns_of_writes(self) -> None:
        """Look up the campaign of each new write, by the number of its request."""
        new = []
        for address, history in self._histories.items():
            new += [(address, write) for write in history.writes[self._writes_seen[address] :]]
            self._writes_seen[address] = len(history.writes)
        if not new:
            return
        members = await queries.members_from(self._store, 0)
        campaigns = {(member.address, member.number): member.campaign for member in members}
        fleet = self.context.fleet
        for address, write in new:
            write.campaign = campaigns.get((address, write.request))
            may_have_been_deleted = fleet.clock.now_us - write.at_us >= fleet.config.retention_us
            if write.campaign is not None or not may_have_been_deleted:
                self._unexplained.append((address, write))

    async def _load_stopped_rollouts(self) -> set[int]:
        """Load each rollout that has stopped since its last command, and return their ids."""
        if not self._running:
            return set()
        rollouts = await stored.read_rollouts(self._store)
        stopped = {each.id for each in rollouts if each.id in self._running and not each.is_running}
        for id_ in sorted(stopped):
            self._records[id_] = await stored.load_record(self._store, id_)
            receivers = Counter(meter.campaign for meter in self._records[id_].meters.values())
            for campaign, count in receivers.items():
                if campaign is not None:
                    self._rollout_of_campaign[campaign] = id_
                    self._receivers[campaign] = count
        self._running -= stopped
        return stopped

    def _explain_writes(self) -> set[int]:
        """Return the rollouts that have made new writes, and report one that no wave or `send` made."""
        writers = set()
        still_unexplained = []
        for address, write in self._unexplained:
            if write.campaign in self._rollout_of_campaign:
                writers.add(self._rollout_of_campaign[write.campaign])
            elif write.campaign not in self._sent_campaigns:
                still_unexplained.append((address, write))
        self._unexplained = still_unexplained
        if still_unexplained and not self._running:
            address, write = still_unexplained[0]
            detail = f"{table_name(write.table)} was written by a request that was only to read"
            self.context.report(Violation(READ_ONLY, detail, address))
        return writers

    # Judging

    def _judge(self, record: RolloutRecord) -> None:
        rollout = record.rollout
        if rollout.stage == Stage.FAILED:
            self._report(ENDING, record, f"it has failed: {rollout.note}")
        for meter in record.meters.values():
            truth = self._truth_of(record, meter)
            if truth.writes and (not rollout.kind.writes or rollout.stage == Stage.BLOCKED):
                self._report(READ_ONLY, record, "it was only to read, but wrote", meter.address)
            elif problem := truth.find_wrong_snapshot():
                self._report(OWN_BYTES, record, problem, meter.address)
            elif rollout.kind != Kind.AUDIT:
                self._judge_meter(truth)

    def _judge_meter(self, truth: MeterTruth) -> None:
        """Count a meter's verdict if it is new, and report the first thing that is wrong."""
        record = truth.record
        meter = truth.meter
        key = record.rollout.id, meter.address, str(meter.verdict), meter.read_us
        if key not in self._checked:
            self._checked.add(key)
            age_s = (self.context.fleet.clock.now_us - (meter.read_us or 0)) // SECOND
            read = "" if meter.read_us is None else f", as read {age_s}s ago"
            self.context.timeline.note(meter.address, f"{record.rollout.title} says {meter.verdict}{read}")
        for invariant, find in (
            (TRUE_VERDICT, truth.find_forbidden_write),
            (OWN_BYTES, truth.find_foreign_bytes),
            (TRUE_VERDICT, truth.find_false_verdict),
        ):
            if problem := find():
                self._report(invariant, record, problem, meter.address)
                return

    def _truth_of(self, record: RolloutRecord, meter: MeterRecord) -> MeterTruth:
        rollout = record.rollout
        history = self._histories[meter.address]
        writes = [
            each for each in history.writes if self._rollout_of_campaign.get(each.campaign or 0) == rollout.id
        ]
        undone = None
        if rollout.undoes is not None:
            earlier = self._record_of(rollout.undoes)
            undone = self._truth_of(earlier, earlier.meters[meter.address])
        receivers = 0 if meter.campaign is None else self._receivers[meter.campaign]
        most_singly = 1 if undone is None else _MOST_RESTORED_SINGLY
        return MeterTruth(record, meter, history, writes, undone, shares_program=receivers > most_singly)

    def _record_of(self, number: int) -> RolloutRecord:
        writing = (record for record in self._records.values() if record.rollout.kind.writes)
        return next(record for record in writing if record.rollout.number == number)

    def _may_stay_unknown(self, record: RolloutRecord, meter: MeterRecord) -> bool:
        """Whether no check could have judged the meter, though all was healed."""
        fleet = self.context.fleet
        if not limits.gives_configuration(meter_of(fleet, meter.address).profile):
            return True
        if not limits.has_time_to_read(fleet.config, record.request.policy.read_timeout_us):
            return True
        if meter.before is None:
            return False
        truth = self._truth_of(record, meter)
        is_another_meter = truth.history.look().serial != meter.serial
        return is_another_meter or not truth.wanted.required

    def _report(self, invariant: str, record: RolloutRecord, detail: str, address: int | None = None) -> None:
        self.context.report(Violation(invariant, f"{record.rollout.title}: {detail}", address))
