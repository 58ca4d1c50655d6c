"""Each bug is planted in the product, and the shipped scenarios that name what it breaks have to fail.

Without a plant all of them pass, as the test of `selftest` shows. A plant that takes no effect, because the
code around it has changed, therefore fails its test here.
"""

from dataclasses import replace
from datetime import datetime

import pytest

from emcm.client import meter_time
from emcm.client.passwords import PasswordGuard
from emcm.client.tables import TableClient
from emcm.endpoint.metering import quality_events, quality_log, relay
from emcm.endpoint.metering.meter_access import MeterAccess
from emcm.program.executor import Attempt
from emcm.program.results import ResponseBuilder
from emcm.program.validation import Validation
from emcm.protocols.pb import program_pb2 as pb
from emcm.scenario.file import load_scenario, shipped_scenarios
from emcm.scenario.play import play


def cut_partial_reads_at_1_kib(patch):
    read = TableClient.read

    async def cut(tables, table, offset=None, *rest):
        data = await read(tables, table, offset, *rest)
        return data if offset is None else data[:1024]

    patch.setattr(TableClient, "read", cut)


def zero_the_middle_of_a_long_read(patch):
    read = TableClient.read

    async def hollow(tables, *arguments):
        data = await read(tables, *arguments)
        middle = len(data) // 2
        return data if len(data) <= 1024 else data[:middle] + bytes(4) + data[middle + 4 :]

    patch.setattr(TableClient, "read", hollow)


def give_no_data_at_max_verbosity(patch):
    add_read = ResponseBuilder.add_read

    def without_data(results, index, data):
        is_max = results._plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MAX
        add_read(results, index, b"" if is_max else data)

    patch.setattr(ResponseBuilder, "add_read", without_data)


def set_a_patch_s_time_of_day_to_99(patch):
    read_time = meter_time.read_time

    class BadTime(datetime):
        hour = minute = second = 99

    async def read_bad_time(tables):
        now = await read_time(tables)
        return BadTime.combine(now.date(), now.time())

    patch.setattr(meter_time, "read_time", read_bad_time)


def reverse_the_byte_order_of_number_checks(patch):
    passes, other = Validation.passes, {"little": "big", "big": "little"}
    patch.setattr(
        Validation, "passes", lambda validation, data, order: passes(validation, data, other[order])
    )


def retry_a_refused_password(patch):
    """The guard forgets refusals, and the executor takes one for a passing failure."""
    run = Attempt.run

    async def hopeful(attempt, line, settings):
        ending = await run(attempt, line, settings)
        return replace(ending, may_retry=True) if ending.failure_cause == pb.PASSWORD_REFUSED else ending

    patch.setattr(PasswordGuard, "on_refused", lambda guard, refusal: None)
    patch.setattr(Attempt, "run", hopeful)


def give_metering_no_lockout(patch):
    run_session = MeterAccess.run_session

    def heedless(access, line, settings, *arguments, **keys):
        return run_session(
            access, line, replace(settings, password_guard=PasswordGuard()), *arguments, **keys
        )

    patch.setattr(MeterAccess, "run_session", heedless)


def answer_ok_for_a_relay_that_did_not_move(patch):
    patch.setattr(relay, "_is_as_asked", lambda *_: True)


def let_the_event_counter_not_wrap(patch):
    count = quality_events.advance_counters

    def only_rises(cursor, values):
        before = dict(cursor.counters)
        rises = count(cursor, values)
        return {code: rise for code, rise in rises.items() if cursor.counters[code] > before[code]}

    for module in (quality_events, quality_log):
        patch.setattr(module, "advance_counters", only_rises)


def keep_asking_a_busy_meter_for_its_verdict_on_a_password(patch):
    patch.setattr(PasswordGuard, "on_sent", lambda guard, secret, times: None)


def trust_compatibility_reads_that_another_meter_passed(patch):
    patch.setattr(Attempt, "_retry_needs_identity", lambda attempt: False)


# The plant, the number of a scenario that has to catch it, and words from the failure.
CATCHES = [
    (cut_partial_reads_at_1_kib, "5.1.7", "operation 0, from byte 1,024 of 1,025"),
    (zero_the_middle_of_a_long_read, "5.1.7", "operation 0, from byte 512 of 1,025"),
    (zero_the_middle_of_a_long_read, "5.1.4", "operation 1, from byte 10,240 of 20,480"),
    (give_no_data_at_max_verbosity, "3.3", "bytes read: expected 32, found 0"),
    (set_a_patch_s_time_of_day_to_99, "6.1.5", "found 1c 05 13 63 63 63"),
    (reverse_the_byte_order_of_number_checks, "5.1.5", "expected SUCCESS, found PROGRAM_SEQUENCE_AUDIT"),
    (retry_a_refused_password, "11.1.1", "no_lockout: 0x00010000: a password was sent after the meter had"),
    (give_metering_no_lockout, "11.1.3", "no_lockout: 0x00010000: a password was sent after the meter had"),
    (answer_ok_for_a_relay_that_did_not_move, "11.2.1", "relay_answer_is_true"),
    (let_the_event_counter_not_wrap, "10.4.3", "swell events: expected 9, found 0"),
    (keep_asking_a_busy_meter_for_its_verdict_on_a_password, "11.1.2", "after 3 in a row"),
    (trust_compatibility_reads_that_another_meter_passed, "11.3.1", "this meter had not passed"),
]


@pytest.mark.parametrize(
    ("plant", "number", "words"), CATCHES, ids=[f"{plant.__name__}-{number}" for plant, number, _ in CATCHES]
)
def test_the_scenario_that_names_a_bug_catches_it(monkeypatch, plant, number, words):
    [file] = [path for path in shipped_scenarios() if path.name.startswith(f"{number}-")]
    scenario = load_scenario(file)
    plant(monkeypatch)
    result = play(scenario)
    assert result.violation is not None, "the plant was not caught, or took no effect"
    assert words in result.explain().partition("\n")[0]
