"""What is stored stays byte for byte as release 0.1 has it, whatever our classes are called."""

import pytest

from emcm.endpoint.metering.billing import _checksum
from emcm.meter import metrology, relays, scheduled_actions
from emcm.meter.device import Meter
from emcm.meter.memory import METROLOGY, SCHEDULED_ACTIONS
from emcm.meter.metrology_format import encode_metrology
from emcm.models.profile_file import load_profile
from emcm.models.setup import setup_for
from emcm.protocols.pb import metering_pb2 as pb
from tests.helpers.metering import TWO_SETS

NOW_S = 1799058030
STORED_METROLOGY = (
    b'[1,0,{"at_s":1799058030,"offset_s":0,"dst":false,"day":20822,"supply":[[1798934400,0,788280745,27138'
    b'2055],[1799058030,2,788280745,271382055]],"season":0,"price_signal":false,"resets":0,"reset_s":0,"re'
    b'set_energy":[0,0],"sags":0,"swells":0,"blocks":[[[58478,7214],[[[5748.0,1799005500,1799005500,1437,0'
    b"]],[[2676.0,1798981200,1798981200,0,669]]],[0,0]],[[53004,6879],[[[5748.0,1799005500,1799005500,1437"
    b",0]],[[2676.0,1798981200,1798981200,0,669]]],[0,0]],[[5474,335],[[[3916.0,1799049600,1799049600,979,"
    b'0]],[[640.0,1799057700,1799057700,0,160]]],[0,0]],[[0,0],[[],[]],[0,0]],[[0,0],[[],[]],[0,0]]],"reco'
    b'rdings":[[64,15722338985011593296,[[1798934400,1998817,0,false,[[1998817,0,0]],false,null,0,false]],'
    b'0]]},6011884863932999699,37241.243280341856,"residential",true]'
)
STORED_ACTIONS = b'[["revert", 0, 1799058090, false, 100]]'


@pytest.mark.parametrize(
    ("name", "signature"),
    [
        ("generic", 15722338985011593296),
        ("kv2c", 7765914443051377322),
        ("i210c", 10782516925081958108),
        ("sgm3000", 6299787585796887935),
    ],
)
def test_the_signature_of_a_load_profile(name, signature):
    assert setup_for(load_profile(name)).recorders[64].signature == signature


def test_the_signature_of_a_load_profile_with_one_channel(tmp_path):
    (tmp_path / "meter.yaml").write_text(TWO_SETS)
    assert (
        setup_for(load_profile(str(tmp_path / "meter.yaml"))).recorders[65].signature == 14957580376216405404
    )


def test_what_a_meter_has_counted_and_has_yet_to_do_is_written():
    meter = Meter(load_profile("generic"), 7)
    relays.command(meter, 0, 0, NOW_S, 0, duration_s=60)
    assert (meter.changed[METROLOGY], meter.changed[SCHEDULED_ACTIONS]) == (STORED_METROLOGY, STORED_ACTIONS)


def test_what_a_meter_has_counted_and_has_yet_to_do_is_read():
    meter = Meter(load_profile("generic"), 8)
    meter.changed.update({METROLOGY: STORED_METROLOGY, SCHEDULED_ACTIONS: STORED_ACTIONS})
    assert encode_metrology(metrology.catch_up(meter, NOW_S)) == STORED_METROLOGY
    assert scheduled_actions.load(meter) == [
        scheduled_actions.ScheduledAction(relays.REVERT, 0, NOW_S + 60, level=100)
    ]


def test_the_checksum_of_a_tier():
    assert _checksum(pb.BillingReport(orderId=7), pb.Block(digits=[1, -2], exponents=[0, 3])) == 3107959697
