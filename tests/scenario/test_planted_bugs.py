"""The soak has to catch each of these. Run with -s to see what it took."""

from dataclasses import replace
from pathlib import Path

import pytest

from emcm.endpoint.programs import Programs
from emcm.endpoint.stored import RUNNING, StoredRequest
from emcm.kernel.clock import MINUTE
from emcm.kernel.store import Journal
from emcm.meter.port import Port
from emcm.program import actions
from emcm.program.steps import ReadStep
from emcm.protocols.usp.frames import FrameKind, ReceiveStatus
from emcm.protocols.usp.receiver import StreamReceiver
from emcm.scenario.file import load_scenario
from emcm.scenario.play import play
from emcm.scenario.soak.drawing import SoakOptions
from emcm.scenario.soak.running import run_seed


def acknowledge_before_commit(patch):
    then = Journal.then

    def hasty(journal, callback, *args):
        if getattr(callback, "__name__", "") == "transmit":
            callback(*args)
        else:
            then(journal, callback, *args)

    patch.setattr(Journal, "then", hasty)


def count_an_attempt_after_it_starts(patch):
    save = StoredRequest.save

    def late(request, journal, address):
        save(replace(request, attempts=request.attempts - (request.phase == RUNNING)), journal, address)

    patch.setattr(StoredRequest, "save", late)


def act_twice_on_a_duplicate_packet(patch):
    receive = Port.receive

    def forgetful(port, data, now_us):
        port._link._last_good = b""
        return receive(port, data, now_us)

    patch.setattr(Port, "receive", forgetful)


def ignore_an_abort(patch):
    patch.setattr(Programs, "_abort", lambda programs, payload, about: None)


def accept_a_stale_frame_after_a_flush(patch):
    accept = StreamReceiver.accept

    def gullible(receiver, frame):
        if receiver.standing == ReceiveStatus.FLUSHED and (frame.kind, frame.number) == (
            FrameKind.DATA,
            receiver.number,
        ):
            receiver.number -= 1
        return accept(receiver, frame)

    patch.setattr(StreamReceiver, "accept", gullible)


def write_after_a_failed_compatibility_check(patch):
    read = actions._ACTIONS[ReadStep]

    async def heedless(attempt, tables, step, index):
        try:
            return await read(attempt, tables, step, index)
        except actions.StepError:
            if not step.compatibility:
                raise

    patch.setitem(actions._ACTIONS, ReadStep, heedless)


PLANTS = {
    acknowledge_before_commit: {"acknowledged_is_kept", "recovers"},
    count_an_attempt_after_it_starts: {"attempts_are_bounded"},
    act_twice_on_a_duplicate_packet: {"success_matches_model"},
    ignore_an_abort: {"no_forbidden_write"},
    accept_a_stale_frame_after_a_flush: {"acknowledged_is_kept", "no_forbidden_write", "one_outcome"},
    write_after_a_failed_compatibility_check: {"no_forbidden_write"},
}


@pytest.mark.parametrize("plant", PLANTS, ids=lambda plant: plant.__name__)
def test_the_soak_catches_shrinks_and_replays(plant, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        result = next(
            r for seed in range(1, 61) if (r := run_seed(seed, SoakOptions(8 * MINUTE), tmp_path)).failure
        )
        failure = result.failure
        print(f"{plant.__name__}: seed {result.seed}, {replace(failure, explanation='', replay='')}")
        assert failure.invariant in PLANTS[plant]
        assert failure.endpoints <= 2
        assert failure.faults <= 3
        assert play(load_scenario(Path(failure.replay))).violation.invariant == failure.invariant
    assert play(load_scenario(Path(failure.replay))).violation is None
