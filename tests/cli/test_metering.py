import csv
import io
import json

import pytest

from emcm.fleet.file import parse_fleet_config
from emcm.kernel.errors import InputError
from tests.helpers.brokers import NATS_SERVER, NO_NATS, Broker

FLEET = """\
metering: true
timezone: America/Chicago
start: 2027-01-04T00:00:00
radio: {endpoints_per_access_point: 2}
endpoints:
  - {group: shops, meter: {profile: kv2c}}
  - {group: homes, count: 2, meter: {profile: i210c}}
"""


def test_simulate_and_export(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "storm.yaml").write_text("steps:\n  - {fault: power, to: homes, in: 20m, for: 30m}\n")
    run = "simulate", "--for", "61m", "--scenario", "storm.yaml", "--json"
    summary = json.loads(fleetctl(*run).stdout)
    assert (summary["time"], summary["events"]["power_fail"]) == ("2027-01-04T07:01:00Z", 2)
    assert json.loads(fleetctl(*run, "--jobs", 2, "--state", "split").stdout) == summary
    text = fleetctl("readings", "export").stdout
    assert fleetctl("readings", "export", "--state", "split").stdout == text
    assert text.startswith("endpoint,meter_serial,time,kind,quantity,tier,value,unit,quality\n")
    wanted = ("0x00010001", "2027-01-04T00:45:00-06:00", "energy_delivered")
    [row] = [
        r for r in csv.DictReader(io.StringIO(text)) if (r["endpoint"], r["time"], r["quantity"]) == wanted
    ]
    assert list(row.values())[3:] == ["interval", "energy_delivered", "", "0.000", "kWh", "1.2.32 1.4.4"]
    narrow = "--to", "shops", "--since", "20m", "--kind", "interval", "--quantity", "energy_delivered"
    lines = fleetctl("readings", "export", "--format", "jsonl", *narrow).stdout.splitlines()
    assert [json.loads(line)["time"][11:16] for line in lines] == ["00:45", "01:00"]


def test_requests_to_a_live_fleet(fleetctl, live, tmp_path):
    live(FLEET, "--speed", 20)
    [reply] = json.loads(fleetctl("read", "billing", "energy_delivered", "--to", "shops", "--json").stdout)
    assert reply["readings"][0]["unit"] == "kWh"
    assert "no relay" in fleetctl("relay", "disconnect", "--to", "shops", status=2).stderr
    done = fleetctl("relay", "disconnect", status=1)
    assert (done.stdout.count("relay 0 open"), done.stderr) == (2, "2 OK, 1 REFUSED\n")
    (tmp_path / "order.yaml").write_text("billing: 1h\nbilling_filter: [energy_deliverd]\n")
    assert "did you mean 'energy_delivered'" in fleetctl("config", "apply", "order.yaml", status=2).stderr
    fleetctl("down")


def test_a_real_meter_is_read_and_never_written(fleetctl, live, serve_meter):
    port = serve_meter("--profile", "i210c", "--listen", "127.0.0.1:0")
    live(f"metering: true\nendpoints: [{{meter: {{port: '{port}'}}, order: {{events: 1m}}}}]")
    [reply] = json.loads(fleetctl("read", "load-profile", "--since", "30m", "--json").stdout)
    assert len(reply["readings"]) >= 2
    assert "allow_writes" in fleetctl("relay", "disconnect", status=2).stderr
    fleetctl("down")
    assert "system clock" in fleetctl("simulate", "--for", "1h", status=2).stderr


@pytest.mark.accept
@pytest.mark.skipif(NATS_SERVER is None, reason=NO_NATS)
def test_metering_crosses_the_backhaul(fleetctl, live):
    broker, text = Broker(), "metering: true\nendpoints: [{count: 2, meter: {profile: i210c}}]"
    try:
        broker.start()
        live(text, "--role", "controller", "--nats", broker.url)
        live(text, "--role", "shard", "--shard", "1/1", "--nats", broker.url, "--state", "shard")
        assert fleetctl("ping").stderr == "2 OK\n"
        assert fleetctl("read", "billing", "energy_delivered").stdout.count("kWh") == 10
        assert fleetctl("relay", "disconnect").stdout.count("relay 0 open") == 2
    finally:
        broker.kill()


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("order: {fast_billing: 5m}", "15m to 1h"),
        ("order: {billing: 7h}", "divides a day"),
        ("order: {billing_at: 25:00}", "time of day"),
        ("order: {power_quality_filter: [votlage]}", "did you mean 'voltage'"),
        ("order: {demand_reset: daily}, meter: {port: /dev/null}", "allow_writes"),
    ],
)
def test_a_bad_order_names_its_line(entry, cause):
    with pytest.raises(InputError, match=f"fleet.yaml:3: .*{cause}"):
        parse_fleet_config(f"metering: true\nendpoints:\n  - {{{entry}}}\n")
