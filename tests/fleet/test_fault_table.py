"""The table of faults: each row carries its effect, on each network that takes it."""

import pytest

from emcm.fleet.faults.kinds import DEVICE, G3, G3_ONLY, G3_SHARED, KINDS, FaultKind
from emcm.kernel.clock import MINUTE
from emcm.kernel.errors import InputError

MIXED = "endpoints: [{group: radio}, {group: line, kind: g3}]"
ON_RADIO = 0x0001_0000
ON_LINE = 0x0001_0001


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_row_has_an_effect(kind):
    if kind.where == G3:
        assert kind.on_g3 is not None
        assert kind.on_radio is None
    else:
        assert kind.on_radio is not None


def test_the_g3_faults_keep_their_order():
    # A soak draws from these, and an error lists them.
    assert G3_SHARED == ("power_cut", "blink", "reset", "loss", "jam", "noise", "unplug")
    assert G3_ONLY == ("modem_hang", "kick", "coordinator_restart")


def test_a_new_fault_is_one_row_and_one_function(emcm_fleet, monkeypatch):
    struck = []

    def meteor(target, strike):
        struck.append((target.network.name, strike.address, strike.lasts_us))
        strike.count()

    monkeypatch.setitem(KINDS, "meteor", FaultKind("meteor", DEVICE, "New", on_radio=meteor, on_g3=meteor))
    fleet = emcm_fleet(MIXED)
    fleet.fault("meteor")
    assert struck == [("radio", ON_RADIO, MINUTE), ("g3", ON_LINE, MINUTE)]
    assert fleet.faults_fired == {"meteor": 2}


@pytest.mark.parametrize(
    ("column", "taker", "other", "refusal"),
    [
        ("on_radio", ON_RADIO, "line", "takes no fault meteor"),
        ("on_g3", ON_LINE, "radio", "is for G3 endpoints"),
    ],
)
def test_a_fault_leaves_alone_a_network_that_it_has_no_effect_on(
    emcm_fleet, monkeypatch, column, taker, other, refusal
):
    struck = []
    effect = {column: lambda target, strike: struck.append(strike.address)}
    monkeypatch.setitem(KINDS, "meteor", FaultKind("meteor", DEVICE, "New", **effect))
    fleet = emcm_fleet(MIXED)
    with pytest.raises(InputError, match=refusal):
        fleet.fault("meteor", to=other)
    fleet.fault("meteor")
    assert struck == [taker]
    assert fleet.faults_fired == {}
