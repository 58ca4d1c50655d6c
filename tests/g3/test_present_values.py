"""Voltages and currents have 16 bits, and never wrap."""

from dataclasses import replace
from datetime import UTC

import pytest

from emcm.g3 import names
from emcm.g3.meter import CosemMeter
from emcm.g3.metrology import G3Metrology, installation_s
from emcm.kernel.clock import HOUR, SECOND
from emcm.protocols.dlms.data import NULL, DataType
from tests.helpers.emulated_meter import START_US, profile

SUMMED_CURRENT = names.INSTRUMENTS[6].attribute(names.PRESENT)


def metrology_of(**service):
    return G3Metrology(replace(profile().service, **service), 1, 7, UTC, installation_s(START_US))


def read(metrology, attribute, time_us=START_US):
    return CosemMeter(metrology, lambda: time_us).read(attribute, None)


@pytest.mark.parametrize(
    ("daily_kwh", "volts", "phases", "scaler"),
    [(28, 240, 1, -1), (400, 277, 3, -1), (5000, 120, 3, 0), (100_000, 1000, 3, 1), (100_000, 1, 1, 4)],
)
def test_currents_fit_by_their_scaler(daily_kwh, volts, phases, scaler):
    metrology = metrology_of(daily_kwh=daily_kwh, volts=volts, phases=phases)
    assert read(metrology, SUMMED_CURRENT._replace(number=3)).value[0].value == scaler
    for time_us in range(START_US, START_US + 24 * HOUR, HOUR):
        [row] = read(metrology, names.INSTANTANEOUS, time_us).value
        assert [cell.type for cell in row.value[1:8]] == [DataType.LONG_UNSIGNED] * 7
        assert row.value[7] == read(metrology, SUMMED_CURRENT, time_us)
        amperes = metrology.instruments(time_us // SECOND)[6] / 10
        assert row.value[7].value * 10**scaler == pytest.approx(amperes, abs=10**scaler / 2)


def test_a_current_that_does_not_fit_is_null(monkeypatch):
    monkeypatch.setattr("emcm.g3.metrology._CURRENT_HEADROOM", 0)
    metrology = metrology_of(daily_kwh=100_000, volts=10)
    [row] = read(metrology, names.INSTANTANEOUS).value
    assert row.value[7] == read(metrology, SUMMED_CURRENT) == NULL
