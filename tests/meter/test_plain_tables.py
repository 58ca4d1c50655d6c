"""The in-line answers for plain tables, against the general path of the table services."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.kernel.clock import SECOND
from emcm.meter import programming, scheduled_actions
from emcm.meter.device import Meter
from emcm.meter.plain_tables import PlainTables
from emcm.meter.scheduled_actions import ScheduledAction
from emcm.meter.services import SESSION, MeterServices
from emcm.meter.session_state import SessionState
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import MalformedError
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE
from tests.helpers.emulated_meter import START_US, profile

GUARDS = """tables:
  MT201: {size: 8, writable: true, read_level: 2}
  MT202: {size: 8, writable: true, write_level: 2}
  MT203: {size: 8, writable: true, read_after: SP7}
  MT204: {size: 8, writable: true, write_after: SP7}
  MT205: {size: 8, writable: true, refuse: dlk}
  MT206: {size: 8}
"""
CAPACITY = 200


def requests_for(table, size):
    """Reads and writes at the start, at the end and past the end of a table, and too large for a reply."""
    yield services.read(table)
    for offset in (0, max(size - 2, 0), size, size + 1):
        for count in (0, 2, 3, CAPACITY - 4, CAPACITY - 3):
            yield services.read_offset(table, offset, count)
        for data in (b"", b"\0\1", b"\0\0\1"):
            yield services.write_offset(table, offset, data)
    yield services.read(table)


def converse(model, requests, level, *, is_fast, prepare=lambda meter: None):
    meter = Meter(model)
    if not is_fast:
        meter.plain_tables = PlainTables(frozenset(), frozenset(), {})
    prepare(meter)
    stored = []
    meter.on_change = lambda *change: stored.append(change)
    port = MeterServices(meter)
    port.state, port._session, port.capacity = SESSION, SessionState(level), CAPACITY
    return [port.answer(request, START_US) for request in requests], stored, meter.changed


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize(
    ("changes", "extends"), [(GUARDS, "generic"), ("access: index", "generic"), ("", "i210c")]
)
def test_every_table_gets_the_same_replies_and_stores_the_same(changes, extends, level):
    model = profile(changes, extends)
    for table, content in model.tables.items():
        requests = list(requests_for(table, len(content)))
        fast = converse(model, requests, level, is_fast=True)
        assert fast == converse(model, requests, level, is_fast=False), table


@pytest.mark.parametrize(
    "first", [services.read(5), services.read_offset(5, 0, 2), services.write_offset(5, 0, b"a")]
)
def test_an_action_that_is_due_comes_first(first):
    def schedule_activation(meter):
        meter.changed[5 | PENDING] = bytes([2]).ljust(EVENT_SIZE, b"\0") + b"P" * len(meter.stored(5))
        scheduled_actions.add(meter, ScheduledAction(programming.ACTIVATE, 5, START_US // SECOND))

    requests = [first, services.read(5)]
    fast = converse(profile(), requests, 1, is_fast=True, prepare=schedule_activation)
    assert b"P" in fast[0][0] + fast[2][5]
    assert fast == converse(profile(), requests, 1, is_fast=False, prepare=schedule_activation)


@given(st.integers(0, 300), st.integers(0, 310), st.integers(0, 310))
def test_a_write_by_offset_is_parsed_as_any_table_data_is(size, cut_at, damaged_at):
    whole = services.write_offset(5, 0x012345, b"\xff" * size)
    damaged = whole[:damaged_at] + b"\1" + whole[damaged_at + 1 :]
    assert services.parse_write_offset(whole) == (5, 0x012345, b"\xff" * size)
    for request in (whole[:cut_at], damaged):
        try:
            data = services.table_data(request, 6)
        except MalformedError:
            with pytest.raises(MalformedError):
                services.parse_write_offset(request)
        else:
            assert services.parse_write_offset(request)[2] == data
