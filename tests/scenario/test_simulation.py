"""`simulate` says what of its scenario did not happen."""

import pytest

from emcm.fleet.file import parse_fleet_config
from emcm.kernel.clock import MINUTE
from emcm.kernel.errors import EmcmError
from emcm.scenario.simulation import run_simulation

FLEET = "radio: {endpoints_per_access_point: 1}\nendpoints: [{count: 2}]"


@pytest.fixture
def notes_of(tmp_path):
    def simulate(*steps, jobs=1):
        notes, scenario = [], tmp_path / "scenario.yaml"
        scenario.write_text("steps:\n" + "".join(f"  - {step}\n" for step in steps))
        run_simulation(
            parse_fleet_config(FLEET), tmp_path / "state", MINUTE, scenario, jobs=jobs, on_note=notes.append
        )
        return [note.removeprefix(str(scenario)) for note in notes]

    return simulate


def test_a_check_that_was_never_made_is_a_failure(notes_of):
    assert notes_of("wait: 10s") == []
    assert notes_of("wait: 1h") == ["the time ran out before the scenario's last step"]
    with pytest.raises(EmcmError, match=r"scenario\.yaml:3: the time ran out before this was checked"):
        notes_of("wait: 1h", "{expect_table: ST5, hex: 00}")


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_fault_that_struck_in_no_job_is_named(notes_of, jobs):
    struck, missed = (
        "{fault: power_cut, to: 0x10001, for: 5s}",
        "{fault: power_cut, after: operation 0, for: 5s}",
    )
    assert notes_of(struck, missed, jobs=jobs) == [":3: this fault never struck"]
