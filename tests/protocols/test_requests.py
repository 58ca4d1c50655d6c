"""The table of requests agrees with the protos, and with itself."""

import pytest

from emcm.controller.metering.request_form import RequestForm
from emcm.formats.forms import fill
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.metering import COMMANDS, CONTROL_PLANE, DATAGRAMS
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import BY_NAME, END, REQUESTS, START, check_content, is_command, kind_of, writes
from emcm.protocols.usp.frames import FIRMWARE

NOW_S = 1_799_100_000
# A value for each key that some request requires.
EXAMPLES = {"season": "1", "on": "true", "table": "ST5", "hex": "0102", "version": "1.2"}


def build(request, /, **keys):
    required = {key.name: EXAMPLES[key.name] for key in BY_NAME[request].required}
    form = fill(RequestForm, YamlTree("", {"request": request, **required, **keys}))
    return form.build(None, NOW_S * SECOND)


def test_the_rows_cover_exactly_the_fields_of_the_proto():
    in_proto = {field.name for field in pb.Request.DESCRIPTOR.oneofs_by_name["kind"].fields}
    assert {kind.field for kind in REQUESTS} == in_proto


def test_no_name_has_two_rows():
    assert len(BY_NAME) == sum(kind.name is not None for kind in REQUESTS)


def test_rows_that_share_a_field_are_treated_alike():
    for kind in REQUESTS:
        found = kind_of(pb.Request(**{kind.field: {}}))
        assert (found.stream, found.effect) == (kind.stream, kind.effect)
        assert (found.is_scheduled, found.check) == (kind.is_scheduled, kind.check)


def test_keys_of_one_name_are_the_same_key():
    known = {}
    for kind in REQUESTS:
        for key in kind.keys:
            assert known.setdefault(key.name, key) is key


def test_each_stream_carries_only_what_it_can():
    special = {"ping": DATAGRAMS, "firmware": FIRMWARE}
    for kind in REQUESTS:
        usual = CONTROL_PLANE if kind.name is None else COMMANDS
        assert kind.stream == special.get(kind.name, usual)


@pytest.mark.parametrize("name", BY_NAME)
def test_a_row_builds_a_valid_request_of_its_own_field(name):
    request = build(name)
    assert request.WhichOneof("kind") == BY_NAME[name].field
    check_content(request, NOW_S)


@pytest.mark.parametrize("name", BY_NAME)
def test_only_a_scheduled_request_has_a_start(name):
    kind = BY_NAME[name]
    if kind.is_scheduled:
        assert START in kind.keys
        assert END in kind.keys
        request = build(name, start="1m", end="2m")
        assert (request.start, request.end) == (NOW_S + 60, NOW_S + 120)
        check_content(request, NOW_S)
    else:
        request = build(name)
        request.start = NOW_S + 60
        with pytest.raises(InputError, match="has a start"):
            check_content(request, NOW_S)


def test_what_changes_the_meter_needs_leave_to_write():
    relay_moves = {"connect", "disconnect", "arm"}
    others = {"demand_reset", "season", "price_signal", "clear_flags", "write_table"}
    assert all(writes(build(name)) and is_command(build(name)) for name in relay_moves | others)
    assert not any(is_command(build(name)) for name in ("relay_state", "flags", "read_table", "setting"))


def test_what_changes_only_the_endpoint_is_a_command_that_does_not_write():
    for request in (build("firmware"), build("setting", name="outage_limit", value="1s")):
        assert is_command(request)
        assert not writes(request)


def test_a_request_with_no_row_has_no_name_and_no_effect():
    assert kind_of(pb.Request()).name is None
    assert not is_command(pb.Request())
