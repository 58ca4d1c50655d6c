import json
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from emcm.runtime.socket_client import call
from tests.helpers.fleet import check, read, request
from tests.helpers.processes import eventually


def scrape(url):
    with build_opener(ProxyHandler({})).open(url) as reply:
        families = text_string_to_metric_families(reply.read().decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_metrics_agree_with_the_report(live, fleetctl, tmp_path):
    live("radio: {loss: 30%}\nendpoints: [{count: 10}]", "--speed", 100, "--metrics", "127.0.0.1:0")
    url = call(state := tmp_path / ".emcm", status={})["metrics"]
    call(state, start={"name": "x", "message": request("numRetries: 2", read(1000), check(7)), "to": "all"})
    radio = json.loads(fleetctl("campaign", "wait", 1, "--json", status=1).stdout)["radio"]
    call(state, fault=json.dumps({"fault": "power_cut", "to": "0x00010003", "for": "1d"}))
    eventually(lambda: scrape(url)["emcm_endpoints", "idle"] == 9)
    found = scrape(url)
    assert (found["emcm_endpoints", "off"], found["emcm_program_retries",]) == (1, 9 * 2)
    assert found["emcm_fragments_total", "down"] == radio["downlink_fragments"]
    assert found["emcm_fragments_total", "up"] == radio["uplink_fragments"]
    assert found["emcm_fragment_retries_total", "up"] == radio["uplink_fragments"] - 10 * 3 > 0
    assert found["emcm_commit_seconds_count",] > 5
    assert found["emcm_event_loop_lag_seconds_count",] > 0
    taken = fleetctl("up", "--state", "other", "--metrics", url.split("/")[2], status=3)
    assert "Address already in use" in taken.stderr


def test_a_fleet_that_is_too_slow_says_so_and_still_answers(live, tmp_path):
    live("radio: {loss: 100%}\nendpoints: [{count: 300}]", "--speed", 1_000_000)
    state = tmp_path / ".emcm"
    assert "metrics" not in call(state, status={})
    call(state, fault=json.dumps({"fault": "power_cut", "to": "all", "for": "1s", "every": "2s"}))
    eventually(lambda: "can't keep its speed" in (state / "fleet.log").read_text())
    assert call(state, status={})["behind_seconds"] > 2
