"""The two released sets of names for ST12's entries, and docs/reference/quantity-names.md."""

from pathlib import Path

import pytest

from emcm.models.profile_file import load_profile
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.sources import sources
from emcm.protocols.c1219.units import ALIASES, FIELD_BITS, decode_entry, label

PAGE = (Path(__file__).parents[2] / "docs/reference/quantity-names.md").read_text(encoding="utf-8")
SOURCE = 6


def entry(code, time_base=0, quadrants="", *, net=0, segmentation=0, harmonic=0, nfs=0):
    flags = sum(1 << 13 + int(number) for number in quadrants)
    return code | time_base << 8 | flags | net << 18 | segmentation << 19 | harmonic << 22 | nfs << 31


# An entry, with its name and unit in readings, and in `meter values`. They are released: keep them.
NAMES = [
    (entry(0), "energy kWh", "energy kWh"),
    (entry(0, 0, "14"), "energy_delivered kWh", "energy_delivered kWh"),
    (entry(0, 5, "23"), "energy_received kWh", "energy_received kWh"),
    (entry(0, 0, "12"), "energy_q12 kWh", "energy_q12 kWh"),
    (entry(0, 4, "14"), "demand_delivered kW", "power_delivered kW"),
    (entry(0, 7, "14"), "energy_delivered kWh", "power_delivered kW"),
    (entry(0, 0, "1234", net=1), "energy_net kWh", "energy_net kWh"),
    (entry(0, 0, "", net=1), "energy_net kWh", "energy_net kWh"),
    (entry(0, 0, "14", net=1), "energy_net kWh", "energy_net_delivered kWh"),
    (entry(1, 0, "14"), "reactive_energy_delivered kvarh", "reactive_energy_q14 kvarh"),
    (entry(1, 0, "23"), "reactive_energy_received kvarh", "reactive_energy_q23 kvarh"),
    (entry(1, 0, "12"), "reactive_energy_q12 kvarh", "reactive_energy_delivered kvarh"),
    (entry(1, 1, "34"), "reactive_demand_q34 kvar", "reactive_power_received kvar"),
    (entry(1, 0, "12", net=1), "reactive_energy_net kvarh", "reactive_energy_net_delivered kvarh"),
    (entry(2, 0, "1234"), "apparent_energy_total kVAh", "apparent_energy_total kVAh"),
    (entry(3, 0, "3", segmentation=7), "phasor_energy_q3_c kVAh", "phasor_apparent_energy_q3_c kVAh"),
    (entry(8, 1, "14", net=1, segmentation=5), "voltage_a V", "voltage_a V"),
    (entry(8, 1, segmentation=1, harmonic=1), "voltage_ab_harmonic V", "voltage_harmonic_ab V"),
    (entry(9, 0), "average_voltage V", "average_voltage Vh"),
    (entry(10, 5), "voltage_squared V2", "voltage_squared V²h"),
    (entry(12, 7, harmonic=1), "current_harmonic A", "current_harmonic A"),
    (entry(14, 1, segmentation=4), "current_squared_neutral A2", "current_squared_neutral A²"),
    (entry(24), "power_factor", "power_factor"),
    (entry(33, 1), "frequency Hz", "frequency Hz"),
    (entry(34, 7), "count", "counter"),
    (entry(50, segmentation=6, harmonic=1), "quantity_50_b_harmonic", "source_6"),
    (entry(1, 0, "14", nfs=1), "quantity_1", "source_6"),
]


def shown(number, naming):
    name, unit, _ = label(decode_entry(number), naming, SOURCE)
    return f"{name} {unit}".strip()


def table_under(heading):
    """Return the cells of the table that has this line for its heading."""
    lines = PAGE.split(heading + "\n")[1].split("\n\n")[0].splitlines()[1:]
    rows = [line.strip("| ").split(" | ") for line in lines]
    return [["" if cell == "nothing" else cell.strip("`") for cell in row] for row in rows]


@pytest.mark.parametrize(("number", "in_readings", "in_values"), NAMES)
def test_an_entry_keeps_both_of_its_names(number, in_readings, in_values):
    assert shown(number, "readings") == in_readings
    assert shown(number, "values") == in_values


def test_every_alias_has_an_example():
    for alias in ALIASES:
        assert any(alias.applies(decode_entry(number)) for number, _, _ in NAMES), alias.when


def test_the_page_shows_the_alias_table():
    rows = table_under("| Part | Entry | In readings | In values |")
    assert rows == [[alias.part, alias.when, alias.readings, alias.values] for alias in ALIASES]


def test_the_page_shows_every_known_code():
    rows = table_under("| `ID_CODE` | Measure | Unit |")
    assert [int(code) for code, _, _ in rows] == [code for code in range(256) if decode_entry(code).is_known]
    for code, measure, unit in rows:
        found = label(decode_entry(entry(int(code), 1)), "readings")
        assert (found.name.removesuffix("demand").rstrip("_"), found.unit) == (measure, unit)


def test_an_entry_s_bits_are_those_of_the_standard_layout():
    layouts = Layouts(load_profile("kv2c").tables)
    members = layouts.shape(ids.UNITS).members["UOM_ENTRY"].shape.item.members
    assert {name: (members[name].low, members[name].width) for name in FIELD_BITS} == FIELD_BITS


def test_the_kv2c_example_of_the_page():
    uom = sources(Layouts(load_profile("kv2c").tables))[2].unit_of_measure
    assert label(uom, "readings").name == "reactive_energy_delivered"
    assert label(uom, "values").name == "reactive_energy_q14"
