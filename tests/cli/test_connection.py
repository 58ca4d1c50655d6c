"""The flags that all `meter` commands share."""

import json
from pathlib import Path

import pytest

from emcm.cli.connection import ConnectionFlags
from emcm.kernel.errors import EmcmError, InputError

SECRETS = {"PW": "open sesame", "KEY": "hex:9d8ca7b3c1eed2f4"}


def test_a_traced_c1221_session_shows_no_secret(fleetctl, serve_meter):
    flags = ["--protocol", "c1221", "--identity", 5, "--key-env", "KEY", "--password-env", "PW"]
    address = serve_meter("--listen", "127.0.0.1:0", *flags, env=SECRETS)
    flags += ["--timing", "20s,1s,3s,2", "--session-baud", 19200, "--disconnect", "--trace", "--json"]
    done = fleetctl("meter", "read", "ST5", "--port", address, *flags, env=SECRETS)
    assert len(json.loads(done.stdout)["hex"]) == 40
    for words in (
        "ok, C12.21",
        "ok, traffic 20 s",
        "19200 baud",
        "authenticate (10 bytes hidden)",
        "disconnect",
    ):
        assert words in done.stderr
    for secret in ("sesame", b"sesame".hex(" "), "9d 8c a7"):
        assert secret not in done.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"protocol": "c1218", "identity": 2}, "--identity belongs to C12.21"),
        ({"timing": "30s,1s"}, "three timers and the retries"),
        ({"timing": "30s,500ms,4s,3"}, "whole seconds"),
        ({"session_baud": "9601"}, "can't be negotiated"),
        ({"key_env": "PW"}, "more than 8 bytes"),
        ({"key_env": "SHORT"}, "fewer than 8 bytes"),
        ({"key_env": "open sesame"}, "is not set"),
        ({"password_file": Path("open sesame")}, "the password's file does not exist"),
        ({"key_file": Path("sesame/1")}, "the key's file does not exist"),
    ],
)
def test_bad_flags_are_named_and_no_secret_is(monkeypatch, flags, words):
    monkeypatch.setenv("PW", "open sesame")
    monkeypatch.setenv("SHORT", "sesame")
    with pytest.raises(InputError, match=words) as raised:
        ConnectionFlags("unused", **{"protocol": "c1221"} | flags).settings()
    assert "sesame" not in str(raised.value)


@pytest.mark.parametrize(
    "port",
    [
        "socket://user:sesame@127.0.0.1:1",
        "socket://user:open/sesame@127.0.0.1",
        "socket://127.0.0.1:1?password=sesame",
        f"rfc2217://user:sesame{'e' * 60}@127.0.0.1:1",
        "user:sesame@127.0.0.1:1",
    ],
)
async def test_a_password_in_a_port_is_not_repeated(port):
    with pytest.raises(EmcmError) as raised:
        await ConnectionFlags(port).line().open()
    assert "sesame" not in str(raised.value)
