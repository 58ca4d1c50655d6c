"""A meter that release 0.2 stored with a varied load goes on as it would have.

Only a load's traits are stored. So any change to the model's numbers would make its registers jump, or fall.
"""

import json
from hashlib import sha256
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from emcm.g3.metrology import G3Metrology
from emcm.kernel.clock import DAY, SECOND
from emcm.meter.device import Meter
from emcm.meter.memory import METROLOGY
from emcm.meter.metrology import catch_up
from emcm.meter.metrology_format import encode_metrology
from emcm.models.profile_file import load_profile

STORED = json.loads((Path(__file__).with_name("0.2") / "varied-loads.json").read_text())
CHICAGO = ZoneInfo("America/Chicago")
STORED_S = 1_799_062_030


@pytest.mark.parametrize(
    ("name", "summations", "digest"),
    [
        ("generic", [39485971, 19269959, 11452304, 41798111], "2e824c211122d51f"),
        ("kv2c", [633254929, 0, 386951753, 751714709, 633254929], "a6acd376b4fd5964"),
    ],
)
def test_an_ansi_meter(name, summations, digest):
    meter = Meter(load_profile(name), zone=CHICAGO)
    meter.changed[METROLOGY] = STORED[name].encode()
    state = catch_up(meter, STORED_S)
    assert encode_metrology(state) == STORED[name].encode()
    registers = meter.setup.layouts.decode(23, meter.read(23, STORED_S * SECOND + DAY))
    assert registers["TOT_DATA_BLOCK"]["SUMMATIONS"] == summations
    # A year in steps of 37 hours, which come upon every season and time of day.
    year = [state.load.energy(STORED_S + 37 * 3600 * step) for step in range(240)]
    assert sha256(json.dumps(year).encode()).hexdigest()[:16] == digest


def test_a_g3_meter():
    meter = G3Metrology(
        load_profile("generic").service, 0, 0, CHICAGO, 1_799_058_000, json.loads(STORED["g3"])
    )
    assert meter.totals(STORED_S + 86_400) == (87463591, 0, 32123225, 0, 0, 0)
