"""Mapping files, and the `mdms` key of the fleet file."""

import pytest

from emcm.fleet.file import parse_fleet_config
from emcm.kernel.errors import InputError
from emcm.mdms.mapping_file import SHIPPED, load_codes, parse_codes, to_yaml
from tests.helpers.mdms import EXAMPLES


@pytest.mark.parametrize("name", [*SHIPPED, "mapping.yaml"])
def test_what_is_printed_loads_again(name):
    codes = load_codes(name, EXAMPLES)
    assert parse_codes(to_yaml(codes), "printed") == codes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_changes_only_what_it_names(tmp_path, encoding):
    text = (EXAMPLES / "mapping.yaml").read_text()
    (tmp_path / "own.yaml").write_text(text, encoding=encoding, newline="\r\n")
    codes = load_codes("own.yaml", tmp_path)
    assert [codes.errors[name].fill() for name in ("unknown_meter", "unknown_type")] == ["2.10", "2.6"]
    assert [codes.control(code) for code in ("3.8.0.214", "3.31.0.23.2", "3.31.6.68")] == [
        ("demand_reset", 0),
        ("disconnect", 2),
        None,
    ]
    assert "flag_other" not in codes.events
    assert codes.register_type("quantity_99", 0) == "quantity_99.tier0"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("events: {sagg: 1.2}", "own:2: unknown key 'sagg'; did you mean 'sag'"),
        ("event: {sag: 1.2}", "did you mean 'events'"),
        ("events: {sag: '1,2'}", "own:2: sag: '1,2' is not a code"),
        ("events: {sag: [1.2]}", "single value"),
        ("registers: {energy_delivered: 1.x}", "'x' stands for nothing in this code; use a number, or 't'"),
        ("registers: {enrgy_delivered: 1.1}", "did you mean 'energy_delivered'"),
        ("controls: {connect: 3.31.6.68.0}", "own:2: connect has the same code as disconnect"),
        ("controls: {connect: 3.31.6.68}", "own:2: connect has the same code as disconnect"),
        ("results: {ping: none}", "no code for 'ping'"),
        ("periods: {quarter: 2}", "own:2: 'quarter'"),
        ("version: 2", "upgrade emcm"),
    ],
)
def test_a_bad_mapping_names_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_codes(f"extends: default\n{text}", "own")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("listen: 0.0.0.0:8080", "add password_env"),
        ("listen: 8080", "not a host and port"),
        ("listen: localhost:1, password_env: swordfish", "is not set"),
        ("listen: localhost:1, deliver_to: 'file:///a'", "is not a URL"),
        ("listen: localhost:1, deliver_to: 'http://localhost:port/'", "is not a URL"),
        ("listen: localhost:1, deliver_to: 'http://me:swordfish@localhost/'", "may not hold credentials"),
        ("listen: localhost:1, deliver_to: 'http://me:swordfish/2@localhost/'", "is not a URL"),
        ("listen: localhost:1, deliver_to: 'htp://localhost/?code=swordfish'", "is not a URL"),
        ("listen: localhost:1, deliver_user: 'me:swordfish'", "can't name a user"),
        ("listen: 'http://me:swordfish@localhost:port'", "host and port"),
        ("listen: localhost:1, mapping: absent.yaml", "absent.yaml: can't be read"),
        ("listen: localhost:1, tls_cert: absent.pem", "absent.pem: can't be read"),
        ("listen: localhost:1, user: me", "does nothing without 'password_env'"),
        ("listen: localhost:1}\n#", "add `metering: true`"),
    ],
)
def test_bad_settings_name_their_cause(tmp_path, keys, message):
    metering = "metering" not in message
    with pytest.raises(InputError, match=f"fleet.yaml:3: .*{message}") as caught:
        parse_fleet_config(f"metering: {metering}\nendpoints: [{{}}]\nmdms: {{{keys}}}", folder=tmp_path)
    assert "swordfish" not in str(caught.value)
