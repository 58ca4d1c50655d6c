import pytest

from emcm.client.fields import FieldAccess
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import MisfitError
from tests.helpers.emulated_meter import Bench

UNITS = "tables: {ST11: {fields: {NBR_UOM_ENTRIES: 30}}, ST12: {writable: true}}"


def with_fields(work):
    return lambda tables: work(FieldAccess(tables))


async def test_what_a_layout_rests_on_is_read_once():
    async def work(fields):
        return await fields.read(12), await fields.read(12), await fields.get("ST1.FW_VERSION_NUMBER")

    bench = Bench(UNITS)
    units, _, version = await bench.do(with_fields(work))
    assert (len(units["UOM_ENTRY"]), version) == (30, 1)
    assert [bench.port.requests.count(services.read(table)) for table in (0, 11, 12, 21)] == [1, 1, 2, 0]


@pytest.mark.parametrize("access", ["whole", "offset", "index"])
async def test_a_bit_is_set_by_whatever_access_the_meter_has(access):
    async def work(fields):
        await fields.set("ST12.UOM_ENTRY[29].NFS", 1)
        return await fields.get("ST12.UOM_ENTRY[29].NFS")

    bench = Bench(f"access: {access}\n{UNITS}")
    before = bench.table(12)
    assert await bench.do(with_fields(work)) == 1
    assert bench.table(12) == before[:-1] + b"\x80"


async def test_padding_ends_with_the_layout():
    def pad(request, honest):
        reply = honest(request)
        if request[:3] != b"\x3f\0\x0c":
            return reply
        return services.read_reply(reply[3:-1].ljust(services.parse_read(request)[2], b"\xff"))

    bench = Bench(f"max_packet_size: 64\nmax_packets: 1\n{UNITS}", quirk=pad)
    assert await bench.do(with_fields(lambda fields: fields.read_bytes(12))) == bench.table(12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ("ST72: {hex: abcd}", "has 2 bytes, but its layout has"),
        ("ST71: {disabled: true}, ST72: {hex: abcd}", "refused a read of ST71"),
    ],
)
async def test_a_table_that_does_not_fit_is_shown(changes, cause):
    with pytest.raises(MisfitError, match=f"{cause}.*ab cd"):
        await Bench(f"tables: {{{changes}}}").do(with_fields(lambda fields: fields.read(72)))
