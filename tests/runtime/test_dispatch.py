"""The table of the control socket's calls, and the bytes that select its rows."""

import pytest

from emcm.fleet.role import WHOLE, Role
from emcm.kernel.errors import InputError
from emcm.protocols.pb import control_pb2, metering_pb2, operate_pb2, rollout_pb2
from emcm.runtime import socket_client
from emcm.runtime.dispatch import ROUTES, find_route


def fields(call_type, prefix=""):
    return {prefix + field.name for field in call_type.DESCRIPTOR.oneofs[0].fields}


def refused_by(role):
    refused = set()
    for name, route in ROUTES.items():
        try:
            route.check_role(role)
        except InputError:
            refused.add(name)
    return refused


def test_every_field_has_a_row():
    outer = fields(control_pb2.Call) - {"metering", "operate", "rollout"}
    inner = [(metering_pb2, "metering."), (operate_pb2, "operate."), (rollout_pb2, "rollout.")]
    assert set(ROUTES) == outer.union(*(fields(module.Call, prefix) for module, prefix in inner))
    assert set(ROUTES) >= socket_client.READ_ONLY_CALLS


def test_each_role_takes_its_own_calls():
    on_endpoints = {"upload", "download", "trace", "fault", "show", "unlock", "peek", "faults_fired"}
    on_shard = on_endpoints | {"status", "down", "advance", "endpoints", "commit_strikes"}
    assert refused_by(WHOLE) == set()
    assert refused_by(Role("controller")) == on_endpoints
    assert refused_by(Role("shard", 1, 2)) == set(ROUTES) - on_shard


def test_only_waiting_ends_with_the_client():
    assert {name for name, route in ROUTES.items() if route.ends_with_client} == {
        "advance",
        "wait",
        "rollout.wait",
    }


@pytest.mark.parametrize(
    ("command", "released", "row"),
    [
        ({"status": {}}, "00000002 0a00", "status"),
        ({"operate": {"pulse": True}}, "00000005 820102 3801", "operate.pulse"),
        ({"metering": {"to": "all", "showOrder": {}}}, "00000009 6a07 0a03616c6c 2a00", "metering.showOrder"),
    ],
)
def test_calls_keep_the_bytes_of_release_0_1(command, released, row):
    sent = socket_client._encode_call(command)
    assert sent == bytes.fromhex(released)
    assert find_route(control_pb2.Call.FromString(sent[4:]))[0] is ROUTES[row]


async def test_an_inner_call_from_a_later_release_is_refused():
    route, message = find_route(control_pb2.Call(operate=bytes.fromhex("f80701")))
    with pytest.raises(InputError, match="does not know this command"):
        await route.handler(None, message)
