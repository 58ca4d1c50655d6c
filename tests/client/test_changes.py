"""What the client says of a write or a procedure when something fails after it went out."""

import pytest

from emcm.client.errors import MeterError, RefusedError
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.errors import InputError
from emcm.links.line import LinkError
from emcm.meter.device import Meter
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219.pending import parse_when
from tests.helpers.emulated_meter import MT200, Bench, do, profile
from tests.helpers.quirks import holding

SMALL = "max_packet_size: 64\nmax_packets: 1\n"
TWO_FIELDS = {"ST5.IDENTIFICATION": "north", "ST6.TARIFF_ID": "R1"}
CHANGES = {
    "write": (lambda client: client.write("MT200", b"new", offset=4), "MT200 may have been written"),
    "full write": (lambda client: client.write("ST5", b"x" * 20), "ST5 may have been written"),
    "by index": (lambda client: client.write("ST5", b"x" * 20, index=(1,)), "ST5 may have been written"),
    "field": (lambda client: client.set({"ST6.TARIFF_ID": "R1"}), "ST6.TARIFF_ID may have been written"),
    "pending": (
        lambda client: client.write_pending("ST5", b"new", parse_when("2h"), offset=2),
        "the pending copy of ST5 may have been written",
    ),
    "procedure": (lambda client: client.call("SP7"), "SP7 may have run"),
}


def writes_in(bench):
    accesses = map(services.table_access, bench.port.requests)
    return sum(access.is_write for access in accesses if access)


def dropping(seconds, after_writes=1, changes="", lose_the_write=False):
    """A meter whose line drops both ways as soon as it has taken that many writes."""
    back_us = []

    def is_down():
        if not back_us and writes_in(bench) == after_writes:
            back_us.append(bench.line.now_us + seconds * SECOND)
        return bool(back_us) and bench.line.now_us < back_us[0]

    def carry(data):
        return b"" if is_down() else data

    def ignore_writes(request, honest):
        access = services.table_access(request)
        return services.OK if access and access.is_write else honest(request)

    quirk = ignore_writes if lose_the_write else None
    bench = Bench(changes, quirk=quirk, cable={"to_meter": carry, "to_client": carry})
    return bench


@pytest.mark.parametrize("seconds", [10, 15])
@pytest.mark.parametrize("kind", CHANGES)
async def test_a_new_session_finds_that_the_change_was_made(kind, seconds):
    async def work(client):
        await CHANGES[kind][0](client)
        return client.changes.warnings

    bench = dropping(seconds)
    [warning] = await do(bench, work)
    assert "is silent; in a new session" in warning
    assert writes_in(bench) == 1


@pytest.mark.parametrize("kind", CHANGES)
async def test_a_line_that_stays_down_leaves_the_change_in_doubt(kind):
    change, doubt = CHANGES[kind]
    bench = dropping(DAY // SECOND)
    with pytest.raises(LinkError, match=f"is silent; {doubt}"):
        await do(bench, change)
    assert writes_in(bench) == 1


@pytest.mark.parametrize("kind", CHANGES)
async def test_a_change_that_cannot_be_found_is_no_success(kind):
    with pytest.raises(LinkError, match=r"may have|may be half written"):
        await do(dropping(10, lose_the_write=True), CHANGES[kind][0])


async def test_another_meter_does_not_vouch_for_the_change():
    bench = dropping(10)
    other = Meter(profile(), serial=8)
    other.write(MT200, 4, b"new", bench.clock.now_us, 0)

    def swap_after_the_write(request, honest):
        if writes_in(bench) and request[0] == services.IDENTIFY:
            bench.port.meter = other
        return honest(request)

    async def work(client):
        with pytest.raises(LinkError, match="may have been written"):
            await client.write("MT200", b"new", offset=4)
        with pytest.raises(MeterError):
            await client.write("MT200", b"more")

    bench.port.quirk = swap_after_the_write
    await do(bench, work)
    assert other.read(MT200, bench.clock.now_us)[:4] == bytes(4)


async def test_a_split_write_that_is_cut_is_half_written():
    bench = dropping(10, after_writes=2, changes=SMALL)
    with pytest.raises(LinkError, match="MT200 does not read back as it was sent, so it may be half written"):
        await do(bench, lambda client: client.write("MT200", b"x" * 200))
    assert 0 < bench.table(MT200).count(b"x") < 200


async def test_a_split_write_that_is_refused_half_way_says_so():
    def quirk(request, honest):
        return (
            bytes((ResponseCode.DLK,))
            if request[0] == services.WRITE_OFFSET and request[5]
            else honest(request)
        )

    with pytest.raises(RefusedError, match=r"dlk.*half written"):
        await do(Bench(SMALL, quirk=quirk), lambda client: client.write("MT200", b"x" * 200))


async def test_fields_go_on_once_the_one_in_doubt_is_found():
    bench = dropping(10)
    await do(bench, lambda client: client.set(TWO_FIELDS))
    assert bench.table(5).startswith(b"north")
    assert b"R1" in bench.table(6)


async def test_the_fields_before_a_refused_one_are_named():
    def quirk(request, honest):
        is_for_st6 = request[:3] == bytes((services.WRITE_OFFSET, 0, 6))
        return bytes((ResponseCode.ISC,)) if is_for_st6 else honest(request)

    with pytest.raises(RefusedError) as raised:
        await do(Bench(quirk=quirk), lambda client: client.set(TWO_FIELDS))
    assert raised.value.cause.endswith("; ST5.IDENTIFICATION was written")


@pytest.mark.parametrize("st8", [ResponseCode.ISC, bytes(4)])
async def test_a_procedure_whose_result_never_comes_may_have_run(st8):
    with pytest.raises(MeterError, match="SP7 may have run"):
        await do(Bench(quirk=holding({8: st8})), lambda client: client.call("SP7"))


async def test_a_meter_that_restarts_on_a_procedure_has_not_refused_it():
    def restart_before_answering(data):
        if writes_in(bench) == 1:
            bench.port._return_to_base()
            return b""
        return data

    bench = Bench(cable={"to_client": restart_before_answering})
    with pytest.raises(RefusedError, match=r"isss.*SP7 may have run"):
        await do(bench, lambda client: client.call("SP7"))


@pytest.mark.parametrize("code", [ResponseCode.IAR, ResponseCode.ISSS])
async def test_a_plain_refusal_raises_no_doubt(code):
    def quirk(request, honest):
        return bytes((code,)) if request[0] == services.WRITE else honest(request)

    with pytest.raises(RefusedError) as raised:
        await do(Bench(quirk=quirk), lambda client: client.call("SP7"))
    assert "may have" not in str(raised.value)


async def test_a_line_that_fails_before_the_write_raises_no_doubt():
    bench = Bench(cable={"to_meter": lambda data: b"" if services.read(8) in data else data})
    with pytest.raises(LinkError) as raised:
        await do(bench, lambda client: client.call("SP7"))
    assert "may have" not in str(raised.value)
    assert bench.services().count(services.LOGON) == 1


async def test_no_field_is_written_to_a_table_that_is_smaller_than_its_layout():
    bench = Bench(quirk=holding({6: bytes(200)}))
    with pytest.raises(InputError, match="ST6 has 200 bytes, but its layout has 230"):
        await do(bench, lambda client: client.set(TWO_FIELDS))
    assert writes_in(bench) == 0


async def test_a_table_that_is_larger_than_its_layout_gets_a_warning():
    async def work(client):
        await client.set(TWO_FIELDS)
        return client.changes.warnings

    [warning] = await do(Bench(quirk=holding({6: bytes(240)})), work)
    assert warning.startswith("ST6 has 240 bytes, but its layout has 230")


async def test_a_password_that_does_not_fit_is_not_repeated():
    with pytest.raises(InputError, match="PASSWORD does not fit") as raised:
        await do(Bench(), lambda client: client.call("SP18", {"PASSWORD": "open sesame"}))
    assert "sesame" not in str(raised.value)
