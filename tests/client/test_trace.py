from contextlib import suppress
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.client.trace import TracedLine
from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError
from emcm.media.serial_line import MemoryLine
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.dissector import Dissector
from emcm.protocols.c1218.packet import ACK, build_packet
from tests.helpers.emulated_meter import MT200, Bench

SECRET = bytes.fromhex("9d8ca7b3c1 eed2f49ab5 0615c8dbe7 a1b2c3d4e5")


def traced_bench(changes="", **options):
    records = []
    return Bench(changes, line=lambda *a: TracedLine(MemoryLine(*a), records.append), **options), records


def leaks(text):
    digits = text.replace(" ", "")
    return [piece for at in range(len(SECRET) - 2) if (piece := SECRET[at : at + 3].hex()) in digits]


async def test_a_session_is_told_packet_by_packet():
    bench, records = traced_bench(meter_password=SECRET, password=SECRET, user_id=99, user="fixeduser")
    await bench.do(lambda tables: tables.read(1, 0, 4))
    packets = [record for record in records if record.meaning != "ACK"]
    assert [record.meaning for record in packets] == [
        *("identify", "ok, C12.18, version 1.0"),
        *("negotiate, 32 packets of 1,024 bytes, 9600 baud", "ok, 32 packets of 1,024 bytes, 9600 baud"),
        *("logon as 99, 'fixeduser'", "ok"),
        *("security (20 bytes hidden)", "ok"),
        *("read ST1, offset 0, 4 bytes", "ok, 4 bytes of ST1"),
        *("logoff", "ok", "terminate", "ok"),
    ]
    assert [record.direction for record in packets] == ["to_meter", "from_meter"] * 7
    assert len(records) == 2 * len(packets)
    assert str(packets[0]).split() == [
        "10:20:30.000000Z",
        "client",
        ">",
        "meter",
        "identify",
        "ee",
        "00",
        "00",
        "00",
        "00",
        "01",
        "20",
        "13",
        "10",
    ]
    assert packets[6].hex == "ee002000001551"


async def test_tracing_changes_nothing_and_shows_all_of_a_plain_table():
    async def work(tables):
        await tables.write(MT200, 0, SECRET * 10)
        return await tables.read(MT200, 0, 200)

    plain, (traced, records) = Bench("max_packet_size: 64"), traced_bench("max_packet_size: 64")
    assert await traced.do(work) == await plain.do(work)
    assert (traced.port.requests, traced.clock.now_us) == (plain.port.requests, plain.clock.now_us)
    assert "continued, 1 to follow" in [record.meaning for record in records]
    for direction in ("to_meter", "from_meter"):
        shown = "".join(record.hex[12:-4] for record in records if record.direction == direction)
        assert (SECRET * 10).hex() in shown


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (services.write(42, SECRET), b"\0"),
        (services.write_offset(45, 3, SECRET), b"\0"),
        (services.write(0x1000 + 42, SECRET), b"\0"),
        (b"\x41\x00\x2a\x00\x01\x00\x01" + SECRET + b"\0", b"\0"),
        (services.write(7, b"\x14\x00\x01" + SECRET), b"\0"),
        (services.read(42), services.read_reply(SECRET)),
        (services.read(8), services.read_reply(b"\x14\x00\x01\x00" + SECRET)),
        (b"\x3e", services.read_reply(SECRET)),
        (b"\x53\x09\x00" + SECRET[:8], b"\x00\x09\x00" + SECRET[8:16]),
        (b"\x20", b"\x00\x02\x01\x00\x02\x01\x00\x08" + SECRET[:8] + b"\0"),
        (b"\x99" + SECRET, b"\0" + SECRET),
    ],
)
def test_what_may_hold_a_secret_is_hidden_at_either_end(request_, reply):
    client, meter = Dissector(is_meter=False), Dissector(is_meter=True)
    asked, answered = build_packet(request_), ACK + build_packet(reply)
    sights = client.sent(asked) + client.received(answered)
    assert meter.received(asked) + meter.sent(answered) == sights
    assert any("hidden" in meaning for _, meaning in sights)
    assert leaks("|".join(shown.hex() + meaning for shown, meaning in sights)) == []


@given(st.dictionaries(st.integers(0, 50), st.tuples(st.integers(0, 30), st.binary(max_size=2)), max_size=8))
def test_no_garbling_of_an_echo_brings_a_secret_into_a_trace_or_an_error(mishaps):
    turns = count()

    class GarblingLine(MemoryLine):
        async def read(self, until_us):
            data = await super().read(until_us)
            at, rubbish = mishaps.get(next(turns), (len(data), b""))
            return data[:at] + rubbish + data[at + 1 :]

    async def work(tables):
        with suppress(EmcmError):
            await tables.write(42, None, SECRET * 5)
        await tables.read(1)

    said = []
    bench = Bench(
        "max_packet_size: 64",
        meter_password=SECRET,
        password=SECRET,
        cable={"echo": True},
        line=lambda *args: TracedLine(GarblingLine(*args), said.append),
    )
    try:
        event_loop.run(bench.do(work))
    except EmcmError as error:
        said.append(error)
    assert leaks("|".join(map(str, said))) == []
