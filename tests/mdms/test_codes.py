"""The codes under which events and results are published, in each shipped mapping and in a user's own."""

from pathlib import Path

import pytest

from emcm.client.dialects import BY_NAME
from emcm.controller.metering import queries
from emcm.controller.metering.flags import flag_names
from emcm.formats.values import parse_time
from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.mdms.mapping_file import SHIPPED, load_codes, parse_codes
from emcm.protocols.pb import metering_pb2 as pb
from tests.helpers.mdms import (
    KV2C,
    SGM,
    control,
    get,
    refs,
    result_and_errors,
    run_head_end,
    texts,
    validated,
)

SAMPLES_OF_0_1 = Path(__file__).parents[1] / "released" / "samples" / "formats"
# A control, and the event that is its result.
DEFAULT_CONTROLS = [
    ("3.31.6.68", "3.31.16.68.0"),
    ("3.31.6.11", "3.31.18.68.0"),
    ("3.31.6.11.0", "3.31.16.11.0"),
    ("3.31.6.42.0", "3.31.16.42.0"),
    ("3.31.6.68.2", "3.31.16.68.2"),
    ("3.31.6.68.7", "3.31.16.84.7"),
    ("3.8.6.61", "3.8.16.61"),
]
CONTROLS = {
    "default": DEFAULT_CONTROLS,
    "2011": [("3.31.0.23", "3.31.16.68.0"), ("3.31.0.18", "3.31.16.42.0"), ("3.8.6.61", "3.8.16.61")],
    "2013": [
        ("3.31.0.23", "3.31.0.68"),
        ("3.31.6.11", "3.31.0.68"),
        ("3.31.0.5", "3.31.16.11.0"),
        ("3.31.0.18", "3.31.0.42"),
        ("3.31.0.23.2", "3.31.0.68.2"),
        ("3.8.0.214", "3.8.0.215"),
    ],
}
CONTROLS_OF_EVERY_MAPPING = [
    ("2.36.6.228.2", "2.36.16.228.2"),
    ("3.36.6.228.1", "2.36.16.228.1"),
    ("3.34.6.201.1", "3.34.16.201.1"),
    ("3.34.6.201.0", "3.34.16.201.0"),
    ("1.23.5.18", "1.23.18.244"),
]
# An event's name, state and detail; its code in `default` and `2011`; and its code in `2013`.
EVENTS = [
    ("sag", None, {}, "6.38.17.223", "3.26.131.223"),
    ("swell", None, {}, "6.38.17.248", "3.26.131.248"),
    ("momentary_outage", None, {"count": 1}, "6.26.13.165", "6.26.13.165"),
    ("momentary_outage", None, {"count": 3}, "6.26.13.166.3", "6.26.13.166.3"),
    ("flag_low_battery", "set", {}, "3.2.1.150", "3.2.22.150"),
    ("flag_clock_error", "set", {}, "3.36.1.79", "3.36.0.79"),
    ("flag_ram_failure", "set", {}, "3.0.1.79.3", "3.0.1.79.3"),
    ("flag_ram_failure", "clear", {}, "3.0.9.79.3", "3.0.9.79.3"),
    ("flag_manufacturer_12", "set", {}, "3.0.1.79.1.12", "3.0.1.79.1.12"),
    ("relay_0_open", "set", {}, "3.31.17.68.0", "3.31.0.68"),
    ("relay_1_open", "set", {}, "3.31.17.68.1", "3.31.0.68.1"),
]


def event_codes(messages):
    return [code for each in messages for code in refs(each, "EndDeviceEventType")]


async def codes_published_for(head_end, events):
    """Have the controller log events, each a name, a state and a detail, and return their messages' codes."""
    await head_end.outbox_emptied()
    before = len(head_end.receiver.taken)
    registry = head_end.fleet.controller.metering.registry
    for name, state, detail in events:
        registry.add_event(int(KV2C, 16), registry.now_s, name, state, **detail)
    messages = (await head_end.published())[before:]
    return event_codes(each for each in messages if texts(each, "mRID") == [KV2C])


@pytest.mark.parametrize("mapping", SHIPPED)
async def test_controls_and_events_have_their_codes_and_are_valid(tmp_path, mapping):
    async def work(head_end):
        for number, (code, result) in enumerate(CONTROLS[mapping] + CONTROLS_OF_EVERY_MAPPING):
            answer = validated(await head_end.post(control(code, token=f"c{number}")))
            assert result_and_errors(answer) == ("OK",)
            await head_end.advance("20s")
            assert event_codes([await head_end.result(f"c{number}")]) == [result], code
        expected = [row[4 if mapping == "2013" else 3] for row in EVENTS]
        assert await codes_published_for(head_end, [row[:3] for row in EVENTS]) == expected

        failed_us = head_end.fleet.clock.now_us
        address = int(SGM, 16)
        head_end.fleet.radio.cut_power(address, HOUR)
        await head_end.advance("1m")
        # So the head end learns of the restoration some minutes late.
        head_end.fleet.radio.cell_of[address].access_point.jam(address, failed_us + HOUR + 5 * MINUTE)
        await head_end.advance("2h")
        by_reason = {
            texts(each, "reason")[0]: each for each in await head_end.published() if event_codes([each])
        }
        outage = [by_reason[each] for each in ("power_fail set", "power_fail clear", "power_restored")]
        fail_and_clear = ["3.26.0.85", "3.26.0.216"] if mapping == "2013" else ["6.20.1.185", "6.20.9.185"]
        assert event_codes(outage) == [*fail_and_clear, "6.26.9.216"]
        _, cleared_us, restored_us = (parse_time(*texts(each, "createdDateTime")) for each in outage)
        assert abs(restored_us - (failed_us + HOUR)) <= SECOND
        assert cleared_us > restored_us + 4 * MINUTE

    await run_head_end(tmp_path, work, f"mapping: {mapping}, deliver_to: URL")


@pytest.mark.parametrize("mapping", SHIPPED)
def test_every_flag_of_every_model_has_its_own_set_and_clear_code(mapping):
    codes = load_codes(mapping)
    all_set = pb.Flags(standard=0xFFFF, manufacturer=b"\xff" * 32, extra=(1 << 40) - 1)
    names = set()
    for model in BY_NAME:
        all_set.meterType = model
        names.update(flag_names(all_set))
    found = [code.fill() for key, code in codes.events.items() if not key.startswith("flag_")]
    for key, number in (codes.flag_key(f"flag_{name}") for name in names):
        found += [codes.events[key].fill(number), codes.events[f"{key}_clear"].fill(number)]
    assert len(set(found)) == len(found) > 600


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("flag_other: none", ["3.33.1.257", "3.33.9.257"]),
        ("flag_other: 9.1", ["3.33.1.257", "9.1", "9.1", "3.33.9.257"]),
        ("flag_other_clear: 9.2", ["3.33.1.257", "3.0.1.79", "3.0.1.79", "3.33.9.257", "9.2", "9.2"]),
        ("flag_ram_failure: 9.3, flag_extra_12: 9.4, flag_tamper: 9.5", ["9.5", "9.3", "9.4", "3.33.9.257"]),
    ],
)
async def test_what_a_file_of_0_1_says_about_flags_means_the_same(tmp_path, events, expected):
    async def work(head_end):
        flags = ("flag_tamper", "flag_ram_failure", "flag_extra_12")
        changes = [(name, state, {}) for state in ("set", "clear") for name in flags]
        assert await codes_published_for(head_end, changes) == expected

    (tmp_path / "own.yaml").write_text(f"extends: 2011\nevents: {{{events}}}")
    await run_head_end(tmp_path, work, "mapping: own.yaml, deliver_to: URL")


def test_a_whole_file_of_0_1_gains_no_event():
    codes = load_codes("whole-mapping.yaml", SAMPLES_OF_0_1)
    assert codes.flag_key("flag_ram_failure") == codes.flag_key("flag_extra_3") == ("flag_other", 0)
    assert ("power_restored" in codes.events, codes.control("3.31.6.11")) == (False, ("relay_state", 0))


async def test_a_mapping_can_make_the_bare_control_arm_while_the_get_still_reads(tmp_path):
    async def work(head_end):
        await head_end.post(control("3.31.6.68", token="off"))
        await head_end.result("off")
        assert event_codes([await head_end.post(get(SGM, types=["3.31.6.11"]))]) == ["3.31.18.68.0"]
        await head_end.post(control("3.31.6.11", token="bare"))
        assert event_codes([await head_end.result("bare")]) == ["3.31.16.11.0"]
        assert "relay_0_armed" in [each.name for each in await queries.conditions(head_end.fleet.store)]

    (tmp_path / "own.yaml").write_text("extends: default\nbare_control: arm")
    await run_head_end(tmp_path, work, "mapping: own.yaml, deliver_to: URL")


def test_bare_control_is_refused_where_it_would_change_nothing():
    with pytest.raises(InputError, match="own:2: bare_control changes nothing"):
        parse_codes("extends: 2013\nbare_control: arm", "own")


async def test_the_state_of_a_relay_is_that_of_the_one_asked_for(tmp_path):
    async def work(head_end):
        await head_end.post(control("3.31.6.68.2"))
        await head_end.result("c1")
        states = [await head_end.post(get(SGM, types=[f"3.31.5.0.{relay}"])) for relay in (0, 2)]
        assert event_codes(states) == ["3.31.18.42.0", "3.31.18.68.2"]

    (tmp_path / "own.yaml").write_text("extends: default\ncontrols: {relay_state: 3.31.5.0.x}")
    await run_head_end(tmp_path, work, "mapping: own.yaml, deliver_to: URL")
