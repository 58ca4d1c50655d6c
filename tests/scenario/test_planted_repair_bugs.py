"""The checkers have to catch each of these bugs in coded multicast."""

from dataclasses import replace

import pytest

from emcm.links.usp import transfer
from emcm.links.usp.stream_store import StreamStore
from emcm.scenario.file import load_scenario
from emcm.scenario.play import play

SCENARIO = """
fleet:
  radio: {multicast: coded, loss: 25%, downlink_bps: 20000}
  endpoints: [{count: 16}]
steps:
  - {fault: reset, after: status 2, may_miss: true}
  - {fault: controller_restart, in: 4500ms}
  - send: {retries: 1, steps: [{write: MT200, offset: 0, hex: varied 7000}]}
  - {expect: SUCCESS, resent_after_ack: 0}
"""


def keep_repair_fragments_in_memory_only(patch):
    save = StreamStore.save_receiver

    def forgetful(streams, journal, address, stream, receiver):
        plain = sum(1 << index for index in receiver.parts)
        save(streams, journal, address, stream, replace(receiver, held=plain, decoder=None))

    patch.setattr(StreamStore, "save_receiver", forgetful)


def count_seeds_from_0_after_a_restart(patch):
    def take_seed(sender):
        sender._next_seed += 1
        return sender._next_seed

    patch.setattr(transfer.Transfer, "_take_seed", take_seed)


def send_more_repair_fragments_than_anyone_lacks(patch):
    choose = transfer.choose_coded_round

    def lavish(reports, window):
        plain, repaired_blocks = choose(reports, window)
        return plain, repaired_blocks * 2

    patch.setattr(transfer, "choose_coded_round", lavish)


def violation_in(folder):
    (folder / "coded.yaml").write_text(SCENARIO)
    return play(load_scenario(folder / "coded.yaml")).violation


def test_the_scenario_passes_without_a_bug(tmp_path):
    assert violation_in(tmp_path) is None


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (keep_repair_fragments_in_memory_only, "acknowledged fragments of message 1, and lost them"),
        (count_seeds_from_0_after_a_restart, "a repair fragment of message 1 was sent twice"),
        (send_more_repair_fragments_than_anyone_lacks, "sent again after their ACK: expected 0"),
    ],
)
def test_a_bug_is_caught(tmp_path, monkeypatch, plant, words):
    plant(monkeypatch)
    assert words in violation_in(tmp_path).detail
