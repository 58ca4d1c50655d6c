"""Repair fragments: their bytes, and receivers that decode them."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import DATA, FLUSH, POLL, PROGRAM, REPAIR, REPAIR_LABEL, UspFrame
from emcm.protocols.usp.receiver import FragmentResult, StreamReceiver
from emcm.protocols.usp.repair import make_repair, subset_for

THREE_FRAGMENTS = b"\x01" * 458 + b"\x02" * 458 + b"\x04\x04"


def plain(message, index):
    total = frames.count_fragments(len(message))
    return UspFrame(DATA, PROGRAM, 5, index=index, total=total, body=frames.cut(message, index))


def repair(message, block, seed):
    total = frames.count_fragments(len(message))
    return UspFrame(REPAIR, PROGRAM, 5, total=total, body=make_repair(message, block, seed))


def reported(receiver):
    return frames.from_bitmap(receiver.status(UspFrame(POLL, PROGRAM, 5), 1).body)


def test_a_seed_gives_these_subsets():
    """They were worked out with `sha256sum` and Perl."""
    assert subset_for(2, 0, 3) == 0b101
    assert subset_for(2, 1, 131) == 0b101
    assert subset_for(0, 0, 131) == 0xBD4A8F385C7A28C8DD3EE1D9A7F2A40C


def test_a_repair_frame_has_these_bytes():
    frame = repair(THREE_FRAGMENTS, 0, 2)._replace(token=1, spread_ms=250)
    raw = frames.encode(frame)
    assert raw[:19].hex(" ") == "17 0a 00 00 00 05 00 00 00 00 01 00 00 00 03 00 00 00 fa"
    assert raw[19:30].hex(" ") == "00 00 00 00 00 00 00 00 02 00 02"
    assert raw[30:-4] == b"\x05\x05" + b"\x01" * 456
    assert frames.decode(raw) == frame
    assert frames.is_fragment(raw)


@pytest.mark.parametrize(
    "changes",
    [
        {"body": b""},
        {"body": REPAIR_LABEL.pack(0, 1, 2) + bytes(457)},
        {"body": REPAIR_LABEL.pack(0, 1, 2) + bytes(459)},
        {"body": REPAIR_LABEL.pack(0, 1, 0) + bytes(458)},
        {"body": REPAIR_LABEL.pack(0, 1, 459) + bytes(458)},
        {"body": REPAIR_LABEL.pack(1, 1, 2) + bytes(458), "total": 128},
        {"total": 0},
        {"total": frames.MAX_FRAGMENTS + 1},
        {"index": 1},
        {"kind": REPAIR + 1, "body": b""},
    ],
)
def test_a_malformed_repair_frame_counts_as_lost(changes):
    assert frames.decode(frames.encode(repair(THREE_FRAGMENTS, 0, 1)._replace(**changes))) is None


def test_one_repair_fragment_mends_a_different_loss_at_each_receiver():
    for received in ([1, 2], [0, 1]):
        receiver = StreamReceiver()
        for index in received:
            receiver.accept(plain(THREE_FRAGMENTS, index))
        assert receiver.accept(repair(THREE_FRAGMENTS, 0, 2)) is FragmentResult.COMPLETE
        assert receiver.message() == THREE_FRAGMENTS


def test_a_repair_fragment_that_does_not_fit_or_says_nothing_new_is_dropped():
    receiver = StreamReceiver()
    frame = repair(THREE_FRAGMENTS, 0, 2)
    assert receiver.accept(frame) is FragmentResult.STORED
    assert receiver.accept(frame) is FragmentResult.UNCHANGED
    assert receiver.accept(repair(bytes(9000), 0, 1)) is FragmentResult.UNCHANGED
    assert reported(receiver) == 0b100

    receiver.accept(UspFrame(FLUSH, PROGRAM, 5))
    assert receiver.accept(frame) is FragmentResult.UNCHANGED
    assert (receiver.decoder, reported(receiver)) == (None, 0)


@given(
    st.sampled_from([459, 916, 5000, 128 * 458, 128 * 458 + 1, 130_001]),
    st.sampled_from([0, 0.5, 0.9]),
    st.sampled_from([3, 400]),
    st.integers(0, 1 << 32),
)
def test_any_mix_of_fragments_is_completed_by_those_that_the_report_lacks(size, share_plain, repairs, seed):
    random = Random(seed)
    message = random.randbytes(size)
    total = frames.count_fragments(size)
    blocks = range(-(-total // frames.BLOCK_FRAGMENTS))
    arrivals = [plain(message, index) for index in range(total) if random.random() < share_plain]
    for _ in range(min(repairs, total // 4 + 2)):
        arrivals.append(repair(message, random.choice(blocks), random.getrandbits(64)))
    random.shuffle(arrivals)

    receiver = StreamReceiver()
    held = 0
    for frame in arrivals:
        is_kept = receiver.accept(frame) is not FragmentResult.UNCHANGED
        before, held = held, reported(receiver)
        assert (held & before, held.bit_count()) == (before, before.bit_count() + is_kept)
    for index in range(total):
        if not held >> index & 1:
            assert receiver.accept(plain(message, index)) is not FragmentResult.UNCHANGED
    assert receiver.standing == frames.ARRIVED
    assert receiver.message() == message


def test_repair_fragments_alone_give_a_block_with_few_to_spare():
    message = Random(1).randbytes(50_000)
    receiver = StreamReceiver()
    results = [receiver.accept(repair(message, 0, seed)) for seed in range(110 + 6)]
    assert FragmentResult.COMPLETE in results
    assert receiver.message() == message
