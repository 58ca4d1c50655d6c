"""Two stations over a bad radio, with a real database, and resets at either end."""

import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.controller.downlink import Downlink, GroupMessage
from emcm.endpoint.uplink import Uplink
from emcm.kernel import event_loop
from emcm.kernel.clock import MILLISECOND, SECOND, Clock
from emcm.kernel.store import Journal, Schema, Store, Table
from emcm.links.usp import stream_store
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.station import Station, StreamBusyError
from emcm.links.usp.transfer import Transfer, TransferEvent
from emcm.media.radio import AccessPoint, RadioConditions
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import PROGRAM, FrameKind, UspFrame

ADDRESS = 7
INBOX = Table("inbox", "side address position", "stream message")
SCHEMA = Schema(
    "test",
    ["CREATE TABLE inbox (side, address, position, stream, message, PRIMARY KEY (side, address, position))"],
)


class End:
    """An application that stores what it is given, as the real ones do."""

    def __init__(self, store, side, streams, radio_port, address):
        self.store, self.side, self.stream_store = store, side, streams
        self.radio_port, self.address = radio_port, address
        self.station, self.willing, self.taken = None, True, 0
        self.events = []

    async def boot(self):
        if self.station is not None:
            self.station.journal.abandon()
            self.station.close()
            self.station = None
        stored = await self.stream_store.read_endpoints([self.address])
        saved = stored.get(self.address) or stream_store.SavedStreams()
        self.taken = len(await self.inbox())
        self.station = Station(
            self.address,
            self.radio_port,
            self,
            streams=(3, 5, PROGRAM),
            stream_store=self.stream_store,
            journal=Journal(self.store),
            saved=saved,
        )

    def receive(self, raw):
        if self.station is not None:
            self.station.receive(raw)

    async def inbox(self):
        return await self.store.read(
            "SELECT stream, message FROM inbox WHERE side = ? AND address = ? ORDER BY position",
            self.side,
            self.address,
        )

    def on_message(self, address, stream, number, mark, message):
        if self.willing:
            self.taken += 1
            self.station.journal.put(INBOX, (self.side, address, self.taken, stream, message))
        return self.willing

    def on_fragment(self, address, fragment):
        pass

    def on_sync(self, address):
        pass

    def on_event(self, address, event, held):
        self.events.append(event)

    def transfer(self, number, message, resumed=False):
        self.events = []
        self.station.leave(PROGRAM)
        self.station.join(
            Transfer(self.radio_port, PROGRAM, number, 0, message, self.on_event), resumed=resumed
        )


def play(script, seed=1, links=1, is_coded=False, **conditions):
    """`script` is given the controller's end and the endpoint's, for each of the links in turn."""

    async def main(folder):
        store, clock = await Store.open(Path(folder, "db"), [stream_store.SCHEMA, SCHEMA]), Clock()
        store.start(clock)
        radio_conditions = RadioConditions(**conditions)
        radio = AccessPoint(clock, radio_conditions, seed)
        down = RadioPort(clock, radio.down.transmit, radio_conditions.timing(), 10, is_coded=is_coded)
        up = RadioPort(clock, radio.up.transmit, radio_conditions.timing(), 8)
        ends = []
        streams = {side: stream_store.StreamStore(store, side) for side in ("controller", "endpoint")}
        for address in range(ADDRESS, ADDRESS + links):
            controller = End(store, "controller", streams["controller"], down, address)
            endpoint = End(store, "endpoint", streams["endpoint"], up, address)
            radio.add_endpoint(address, controller.receive)
            radio.attach(address, endpoint.receive)
            ends += [controller, endpoint]
        try:
            for end in ends:
                await end.boot()
            await clock.run(script(clock, radio, *ends))
        finally:
            await store.close()

    with tempfile.TemporaryDirectory() as folder:
        event_loop.run(main(folder))


RADIO_CONDITIONS = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1 << 32),
        "loss": st.sampled_from([0, 0.2, 0.5]),
        "burst": st.sampled_from([1, 4]),
        "duplicate": st.sampled_from([0, 0.5]),
        "corrupt": st.sampled_from([0, 0.1]),
        "jitter_us": st.sampled_from([0, 2 * SECOND]),
        "downlink_bps": st.sampled_from([None, 50_000]),
    }
)
SIZES = st.lists(st.sampled_from([0, 1, 457, 458, 459, 916, 9000]), min_size=1, max_size=4)
# After how many milliseconds which end resets.
RESETS = st.lists(st.tuples(st.integers(1, 1500), st.booleans()), max_size=12)


def numbered(sizes):
    return [
        bytes((index + at) % 251 for at in range(size)) + bytes([index]) for index, size in enumerate(sizes)
    ]


@given(RADIO_CONDITIONS, SIZES, RESETS, st.booleans())
def test_a_resumable_message_arrives_once_and_whole(conditions, sizes, resets, upward):
    messages, left = numbered(sizes), list(resets)

    async def script(clock, radio, *ends):
        sender, receiver = reversed(ends) if upward else ends
        for number, message in enumerate(messages, 1):
            sender.transfer(number, message)
            while TransferEvent.DELIVERED not in sender.events:
                assert TransferEvent.FAILED not in sender.events
                wait_ms, at_sender = left.pop() if left else (5000, None)
                await clock.sleep(wait_ms * MILLISECOND)
                if at_sender:
                    await sender.boot()
                    sender.transfer(number, message, resumed=True)
                elif at_sender is not None:
                    await receiver.boot()
        await receiver.boot()
        await clock.sleep(60 * SECOND)
        assert await receiver.inbox() == [(PROGRAM, message) for message in messages]
        assert await receiver.store.read(f"SELECT * FROM {receiver.side}_fragments") == []

    play(script, **conditions)


@given(RADIO_CONDITIONS, SIZES, RESETS)
def test_other_messages_arrive_at_most_once_in_order_and_senders_are_told(conditions, sizes, resets):
    messages = numbered(sizes * 3)

    async def script(clock, radio, sender, receiver):
        last_events, left = {}, list(resets)
        for message in messages:
            sender.station.send(
                5, message, lambda _, event, __, message=message: last_events.update({message: event})
            )
            wait_ms, at_sender = left.pop() if left else (1, None)
            await clock.sleep(wait_ms * MILLISECOND)
            if at_sender is not None:
                await (sender if at_sender else receiver).boot()
        await clock.sleep(20 * 3600 * SECOND)
        arrived = [message for _, message in await receiver.inbox()]
        assert arrived == [message for message in messages if message in arrived]
        assert all(
            message in arrived for message, event in last_events.items() if event is TransferEvent.DELIVERED
        )
        if not any(at_sender for _, at_sender in resets):
            assert all(
                last_events[message] in (TransferEvent.DELIVERED, TransferEvent.DROPPED)
                for message in messages
            )
        if not resets:
            assert arrived == messages

    play(script, **conditions)


# After how many milliseconds which of four links' endpoints resets. None is the controller.
GROUP_RESETS = st.lists(st.tuples(st.integers(1, 1500), st.none() | st.integers(0, 3)), max_size=12)


@settings(max_examples=25)
@given(RADIO_CONDITIONS, st.sampled_from([1000, 9000, 20_000]), GROUP_RESETS)
def test_a_coded_multicast_arrives_once_and_whole_at_each_member(conditions, size, resets):
    [message], left = numbered([size]), list(resets)

    async def script(clock, radio, *ends):
        senders, receivers = ends[::2], ends[1::2]
        events = {}

        def send(resumed):
            downlink = Downlink(PROGRAM, lambda address, event, _held: events.update({address: event}))
            for sender in senders:
                downlink.join(sender.station, 1, lambda: message, resumed=resumed)

        send(resumed=False)
        while list(events.values()) != [TransferEvent.DELIVERED] * len(receivers):
            assert TransferEvent.FAILED not in events.values()
            if not left:
                await clock.sleep(5 * SECOND)
                continue
            wait_ms, link = left.pop()
            await clock.sleep(wait_ms * MILLISECOND)
            for end in senders if link is None else [receivers[link]]:
                await end.boot()
            if link is None:
                send(resumed=True)
        for receiver in receivers:
            await receiver.boot()
            assert await receiver.inbox() == [(PROGRAM, message)]
        await clock.sleep(SECOND)
        for table in ("endpoint_fragments", "endpoint_repairs"):
            assert await receiver.store.read(f"SELECT * FROM {table}") == []

    play(script, links=4, is_coded=True, **conditions)


# A wait in milliseconds, the links that then get a message, its size, and the end that then resets, if any.
MULTICAST_STEPS = st.lists(
    st.tuples(
        st.sampled_from([1, 60, 700, 5000]),
        st.sets(st.integers(0, 2), min_size=1),
        st.sampled_from([1, 1000, 3000]),
        st.none() | st.integers(0, 5),
    ),
    min_size=2,
    max_size=12,
)


@given(RADIO_CONDITIONS, MULTICAST_STEPS, st.booleans())
def test_multicasts_keep_those_promises_for_each_member(conditions, steps, is_coded):
    async def script(clock, radio, *ends):
        senders, receivers = ends[::2], ends[1::2]
        sent, last_events = [[], [], []], {}

        def on_event(message, address, event, _held):
            last_events[address, message] = event

        for index, (wait_ms, members, size, resetting) in enumerate(steps):
            message = bytes([index]) * size
            group = GroupMessage([senders[link].station for link in sorted(members)], 5, message)
            for link in sorted(members):
                group.send(senders[link].station, partial(on_event, message))
                sent[link].append(message)
            await clock.sleep(wait_ms * MILLISECOND)
            if resetting is not None:
                await ends[resetting].boot()
        await clock.sleep(20 * 3600 * SECOND)

        reset = {step[3] for step in steps}
        for link, receiver in enumerate(receivers):
            arrived = [message for _, message in await receiver.inbox()]
            assert arrived == [message for message in sent[link] if message in arrived]
            for message in sent[link]:
                event = last_events.get((receiver.address, message))
                assert message in arrived or event is not TransferEvent.DELIVERED
                assert event in (TransferEvent.DELIVERED, TransferEvent.DROPPED) or 2 * link in reset
            if not reset & {2 * link, 2 * link + 1}:
                assert arrived == sent[link]

    play(script, links=3, is_coded=is_coded, **conditions)


@pytest.mark.parametrize("resetting", [[1], [0], [0, 1], [1, 1]])
def test_a_multicast_frame_from_before_a_sync_is_not_taken_again(resetting):
    """The other member's epoch is higher, so that the frame names epochs that the first has yet to reach."""

    async def script(clock, radio, *ends):
        controller, endpoint, other, _ = ends
        for station in [controller.station, *[other.station] * 5]:
            station.sync()
            await clock.sleep(SECOND)
        aired = []
        radio.down.watchers.append(lambda addresses, raw: aired.append((addresses, raw)))
        group = GroupMessage([controller.station, other.station], 5, b"reset demand")
        for end in (controller, other):
            group.send(end.station, end.on_event)
        await clock.sleep(5 * SECOND)
        [(addresses, frame)] = aired
        assert addresses == [ADDRESS, ADDRESS + 1]

        for index in resetting:
            await ends[index].boot()
            ends[index].station.sync()
            for _ in range(10):
                endpoint.receive(frame)
                await clock.sleep(40 * MILLISECOND)
        controller.station.send(5, b"next", controller.on_event)
        await clock.sleep(5 * SECOND)
        assert await endpoint.inbox() == [(5, b"reset demand"), (5, b"next")]

    play(script, links=2)


def test_a_fragment_that_comes_after_its_flush_is_not_taken():
    async def script(clock, radio, sender, receiver):
        sender.transfer(1, None)
        await clock.sleep(SECOND)
        receiver.receive(frames.encode(UspFrame(FrameKind.DATA, PROGRAM, 1, 0, 1, 0, 1, 0, b"late")))
        await clock.sleep(SECOND)
        assert (sender.events, await receiver.inbox()) == ([TransferEvent.FLUSHED], [])

    play(script)


def test_the_sender_hears_of_arrival_before_delivery_and_a_second_message_is_refused():
    async def script(clock, radio, sender, receiver):
        receiver.willing = False
        sender.transfer(1, b"x" * 1000)
        await clock.sleep(3 * 86400 * SECOND)
        assert sender.events == [TransferEvent.ARRIVED]
        with pytest.raises(StreamBusyError):
            sender.station.join(Transfer(sender.radio_port, PROGRAM, 2, 0, b"y", sender.on_event))
        await receiver.boot()
        receiver.willing = True
        receiver.station.resume(PROGRAM)
        await clock.sleep(SECOND)
        assert (sender.events[-1], await receiver.inbox()) == (
            TransferEvent.DELIVERED,
            [(PROGRAM, b"x" * 1000)],
        )

    play(script)


def test_a_lower_stream_goes_ahead_between_fragments():
    async def script(clock, radio, sender, receiver):
        sender.transfer(1, bytes(6000))
        await clock.sleep(2 * SECOND)
        sender.station.send(3, b"urgent", sender.on_event)
        await clock.sleep(60 * SECOND)
        assert [stream for stream, _ in await receiver.inbox()] == [3, PROGRAM]

    play(script, downlink_bps=4000)


def test_a_transfer_fails_visibly_after_a_day_and_backs_off_meanwhile():
    async def script(clock, radio, sender, receiver):
        sender.transfer(1, b"x")
        await clock.sleep(86_399 * SECOND)
        assert sender.events == []
        await clock.sleep(3 * SECOND)
        assert sender.events == [TransferEvent.FAILED]
        assert 288 < radio.down.counts[PROGRAM][0] < 600

    play(script, loss=1)


def test_uplink_buffers_keep_room_for_the_urgent_streams():
    async def script(clock, radio, controller, endpoint):
        uplink = Uplink(endpoint.station, lambda: None)
        offers = [(7, 461), (7, 460), (7, 1), (8, 149), (8, 148), (5, 2048), (3, 1024), (3, 1)]
        taken = [uplink.send(stream, bytes(size)) for stream, size in offers]
        assert taken == [False, True, False, False, True, True, True, False]

    play(script)


def test_a_frame_has_these_bytes_and_any_flipped_bit_loses_it():
    frame = UspFrame(FrameKind.DATA, 10, 5, 2, 1, 0, 3, 250, b"hi")
    raw = frames.encode(frame)
    assert raw[:-4].hex(" ") == "11 0a 00 00 00 05 00 00 00 02 01 00 00 00 03 00 00 00 fa 68 69"
    assert frames.decode(raw) == frame
    flipped = ((int.from_bytes(raw) ^ 1 << bit).to_bytes(len(raw)) for bit in range(len(raw) * 8))
    assert {frames.decode(bad) for bad in flipped} == {None}
