"""A bad program touches the canary only, whenever the controller dies."""

import sqlite3
from contextlib import closing

import pytest

from emcm.controller import reports
from emcm.kernel.clock import HOUR, MILLISECOND, SECOND
from emcm.runtime.socket_client import call
from emcm.runtime.state_queries import query
from tests.helpers.fleet import A, check, rig, write
from tests.helpers.processes import kill

BAD = """
steps:
  - {write: MT200, offset: 0, hex: ff}
  - wait: 30s
  - {verify: MT200, offset: 0, hex: "01"}
"""


def touched(state):
    """Those whose meters have changed, and those that have heard any of the request."""
    with closing(sqlite3.connect(state / "fleet.db")) as database:
        return [
            [address for (address,) in database.execute(f"SELECT DISTINCT {column} FROM {table} ORDER BY 1")]
            for column, table in (("serial", "meter_tables"), ("endpoint", "endpoint_receivers"))
        ]


@pytest.mark.parametrize("size", [200, pytest.param(14_000, marks=pytest.mark.accept)])
def test_a_bad_program_stays_in_the_canary_through_kills(tmp_path, fleetctl, live, size):
    state, fleet = tmp_path / ".emcm", f"radio: {{loss: 5%}}\nendpoints: [{{count: {size}}}]"
    canary = list(range(A, A + size // 100))
    (tmp_path / "bad.yaml").write_text(BAD)

    def standing():
        call(state, advance={"duration_us": HOUR})
        report = query(state, lambda store: reports.campaign_report(store, 1, 0))
        assert "SUCCESS" not in report["outcomes"]
        return report["state"], report["pending"]

    live(fleet)
    fleetctl("campaign", "start", "bad.yaml", "--waves", "1%,10%,100%", "--halt-on", "2%")
    for _ in ("within the canary's wave", "between the waves"):
        kill(state)
        live(fleet)
        assert standing() == ("halted", size - len(canary))
        assert touched(state) == [canary, canary]
    call(state, resume={"campaign": 1})
    kill(state)
    live(fleet)
    assert standing() == ("halted", size - size // 10)
    assert touched(state) == [list(range(A, A + size // 10))] * 2


@pytest.mark.parametrize(("expected", "state", "reached"), [(1, "halted", 1), (0xFF, "done", 4)])
async def test_no_instant_of_a_restart_changes_the_verdict(tmp_path, expected, state, reached):
    for step in range(100):
        async with rig(tmp_path / str(step), 4, time_delay="0") as fleet:
            id_ = await fleet.start(write(b"\xff"), check(expected), waves=(0.25, 1), halt_on=0)
            await fleet.fleet.advance(step * 20 * MILLISECOND)
            over = fleet.fleet.campaigns.find(id_).members[A].outcome is not None
            late = over and fleet.clock.now_us > fleet.fleet.campaigns.find(id_).members[A].ended_us + 20_000
            fleet.fleet.controller_host.restart(SECOND)
            assert (await fleet.fleet.wait(id_))["state"] == state
            assert [fleet.scratch(1, A + at) for at in range(4)].count(b"\xff") == reached
        if late:
            return
    raise AssertionError("the restarts never got past the first wave")
