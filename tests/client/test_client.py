"""Reading, writing and scaling by name, on meters that are sound and on some that are not."""

import json
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.client.errors import NotAllowedError
from emcm.client.registers import RegisterValue
from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError, InputError
from emcm.models.profile_file import load_profile
from emcm.protocols.c1218 import services
from tests.helpers.emulated_meter import Bench, do
from tests.helpers.quirks import holding

# Source 0 is in kWh and has constants, source 1 is in W, and source 2 in hundredths of a volt.
METERING = """
ni_format1: 11
ni_format2: 4
tables:
  ST11: {fields: {NBR_UOM_ENTRIES: 3, NBR_CONSTANTS_ENTRIES: 1, CONSTANTS_SELECTOR: 2, NBR_SOURCES: 3}}
  ST12:
    fields:
      UOM_ENTRY:
        - {MULTIPLIER: 2, Q1_ACCOUNTABILITY: 1, Q4_ACCOUNTABILITY: 1}
        - {TIME_BASE: 4, Q2_ACCOUNTABILITY: 1, Q3_ACCOUNTABILITY: 1}
        - {ID_CODE: 8, TIME_BASE: 1, MULTIPLIER: 5, SEGMENTATION: B}
  ST15: {fields: {SELECTION: [{MULTIPLIER: 9000000000000000007, OFFSET: 2}]}}
  ST16: {hex: 39 11 11}
  ST21:
    fields: {NBR_SUMMATIONS: 2, NBR_DEMANDS: 1, NBR_OCCUR: 1, NBR_TIERS: 1, NBR_PRESENT_VALUES: 1,
             DATE_TIME_FIELD_FLAG: 1}
  ST22: {hex: 00 ff 01 01}
  ST23:
    fields:
      TOT_DATA_BLOCK:
        SUMMATIONS: [9000000000000000001]
        DEMANDS: [{DEMAND: [1234.5678], EVENT_TIME: ["2027-01-02T03:15"]}]
  ST27: {hex: "02"}
  ST28: {fields: {PRESENT_VALUE: [23999]}}
"""


@pytest.fixture
def metering(tmp_path):
    (tmp_path / "metering.yaml").write_text(METERING)
    return dict(load_profile("metering.yaml", tmp_path).tables)


async def test_values_are_scaled_without_rounding(metering):
    found = await do(Bench(quirk=holding(metering)), lambda client: client.values())
    assert found.problems == []
    assert [(v.tier, v.kind, v.quantity, v.value, v.unit) for v in found.values] == [
        (None, "summation", "energy_delivered", 9000000000000000003 * 9000000000000000007, "kWh"),
        (None, "max_demand", "power_received", Decimal("1.2345678"), "kW"),
        (0, "summation", "energy_delivered", 18000000000000000014, "kWh"),
        (0, "max_demand", "power_received", 0, "kW"),
        (None, "present", "voltage_b", Decimal("239.99"), "V"),
    ]
    assert found.values[1].as_json()["time"] == "2027-01-02T03:15:00"
    assert found.values[1].as_json()["exact"] == "1.2345678"


async def test_values_whose_sources_are_refused_claim_no_unit(metering):
    bench = Bench(quirk=holding(metering | {16: services.ResponseCode.ISC}))
    found = await do(bench, lambda client: client.values())
    assert (found.values[-1].quantity, found.values[-1].value, found.values[-1].unit) == (
        "source_2",
        23999,
        "",
    )
    assert "not scaled" in found.problems[0]


async def test_a_table_far_longer_than_its_layout_is_read_to_its_end():
    bench = Bench(f"max_packets: 1\ntables: {{ST6: {{size: 5000, hex: '{'ab' * 231}cd'}}}}")
    found = await do(bench, lambda client: client.read("ST6"))
    assert (found.data, found.fields) == (bench.table(6), {})
    assert found.problem == "it has 5,000 bytes, but its layout has 230"


async def test_a_procedure_by_its_fields():
    answer = await do(Bench(), lambda client: client.call("SP7"))
    assert (answer.result, answer.fields["ED_STD_STATUS1"]["LOW_BATTERY_FLAG"]) == (0, 0)


async def test_no_field_is_written_unless_all_fit():
    bench = Bench()
    with pytest.raises(InputError, match="TARIFF_ID"):
        await do(
            bench, lambda client: client.set({"ST5.IDENTIFICATION": "a", "ST6.TARIFF_ID": "far too long"})
        )
    assert bench.table(5) == b" " * 20


@pytest.mark.parametrize(
    "work",
    [
        lambda client: client.set({"ST5.IDENTIFICATION": "a"}),
        lambda client: client.write("ST5", b"a", offset=0),
        lambda client: client.write("ST5", b"a" * 20, index=(1,)),
        lambda client: client.call("SP9"),
    ],
)
async def test_nothing_is_written_unless_allowed(work):
    bench = Bench(allow_writes=False)
    with pytest.raises(NotAllowedError):
        await do(bench, work)
    assert not any(service & 0xF0 == services.WRITE for service in bench.services())


def test_a_spoilt_table_gives_a_result_or_a_message(metering):
    @settings(max_examples=60)
    @given(
        st.sampled_from(sorted(metering)),
        st.integers(0, 40),
        st.binary(min_size=1, max_size=4),
        st.booleans(),
    )
    def check(table, at, rubbish, cut):
        data = metering[table]
        at %= len(data) or 1
        spoilt = data[:at] + (b"" if cut else rubbish + data[at + len(rubbish) :])

        async def everything(client):
            for work in (client.info, client.values, lambda: client.read("ST23"), lambda: client.get("ST28")):
                with suppress(EmcmError):
                    assert await work() is not None

        event_loop.run(do(Bench(quirk=holding(metering | {table: spoilt})), everything))

    check()


def test_the_json_of_a_value_keeps_its_keys():
    value = RegisterValue(
        "max_demand", "power", Decimal("1.50"), "kW", "ST23.X", 1500, 0, datetime(2027, 1, 2, 3, 15)
    )
    assert json.dumps(value.as_json()) == (
        '{"kind": "max_demand", "quantity": "power", "value": 1.5, "unit": "kW", "path": "ST23.X", '
        '"raw": 1500, "tier": 0, "time": "2027-01-02T03:15:00", "exact": "1.50"}'
    )
    assert not {"tier", "time"} & replace(value, tier=None, time=None).as_json().keys()
