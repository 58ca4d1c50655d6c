"""What the `meter` commands say when they are stopped, and what they keep to themselves."""

import json
import os
import signal
import socket
import threading
from contextlib import suppress

import pytest

from emcm.cli import interrupts
from emcm.cli.main import main
from emcm.kernel.clock import system_time_us
from emcm.meter.device import Meter
from emcm.meter.services import BASE
from emcm.protocols.c1218 import services
from tests.helpers.emulated_meter import QuirkyPort, profile
from tests.helpers.quirks import holding

WRITES = (services.WRITE, services.WRITE_OFFSET)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs `fleetctl meter` in this process, on a quirky meter. Gives status, output, errors and port."""
    monkeypatch.chdir(tmp_path)

    def answer(listener, port):
        with suppress(OSError), listener.accept()[0] as connection:
            while data := connection.recv(4096):
                connection.sendall(port.receive(data, system_time_us()))

    def run_command(*words, quirk=None):
        port = QuirkyPort(Meter(profile()), quirk)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            server = threading.Thread(target=answer, args=(listener, port), daemon=True)
            server.start()
            address = f"socket://127.0.0.1:{listener.getsockname()[1]}"
            monkeypatch.setattr("sys.argv", ["fleetctl", "meter", *words, "--port", address])
            with pytest.raises(SystemExit) as ended:
                main()
            listener.shutdown(socket.SHUT_RDWR)
            server.join()
        return ended.value.code, *capsys.readouterr(), port

    return run_command


@pytest.mark.parametrize(
    ("words", "stop_at", "said"),
    [
        (["read", "ST1"], [services.READ], "nothing was written"),
        (["clone", "-o", "copy.yaml"], [services.READ], "nothing was written"),
        (["conform", "--only", "identify"], [services.IDENTIFY], "the remaining tests were not run"),
        (["write", "MT200", "--hex", "01", "--allow-writes"], WRITES, "MT200 may have been written"),
        (["write", "MT200", "--hex", "01", "--allow-writes"], [services.LOGOFF], "MT200 was written"),
        (["call", "SP7", "--allow-writes"], WRITES, "SP7 may have run"),
    ],
)
def test_a_signal_ends_the_session_and_the_error_says_what_was_done(run, monkeypatch, words, stop_at, said):
    handling, heeded = interrupts._handling_stop_signals_in_loop, threading.Event()

    def handling_and_noting(on_signal):
        return handling(lambda number: (on_signal(number), heeded.set()))

    def stop_the_client(request, honest):
        if request[0] in stop_at:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            # Or the reply could overtake the signal.
            heeded.wait()
        return honest(request)

    monkeypatch.setattr(interrupts, "_handling_stop_signals_in_loop", handling_and_noting)
    status, output, errors, port = run(*words, "--json", quirk=stop_the_client)
    assert (status, json.loads(output)["status"]) == (143, 143)
    assert f"interrupted by SIGTERM; {said}" in errors
    assert said in json.loads(output)["error"]
    assert (port.requests[-1][0], port.state) == (services.TERMINATE, BASE)
    assert not os.listdir()


@pytest.mark.parametrize("flags", [[], ["--json"], ["--raw", "--trace"], ["--offset", "2"]])
def test_a_table_of_passwords_is_hidden_unless_it_is_asked_for(run, flags):
    quirk = holding({42: b"open sesame"})
    status, output, errors, _ = run("read", "ST42", *flags, quirk=quirk)
    assert status == 0
    assert not any(form in output + errors for form in ("sesame", b"same".hex(), b"same".hex(" ")))
    shown = run("read", "ST42", "--show-secrets", *flags, quirk=quirk)[1]
    assert "sesame" in shown or b"sesame".hex() in shown


@pytest.mark.parametrize("given", [["--hex", "sesame"], ["--hex", "5e5a3"], ["--text", "sésame"]])
def test_bad_bytes_for_a_table_of_passwords_are_not_repeated(run, given):
    status, _, errors, _ = run("write", "ST42", *given, "--allow-writes")
    assert status == 2
    assert given[1] not in errors


def test_a_clone_and_a_diff_name_what_they_lack(run):
    quirk = holding({5: services.ResponseCode.ISC, 6: bytes(100)})
    _, _, errors, _ = run("clone", "-o", "copy.yaml", quirk=quirk)
    assert "gave 100 bytes of ST6, but its layout has 230" in errors
    _, output, errors, _ = run("diff", "copy.yaml", "--json", quirk=quirk)
    assert json.loads(output)["not_compared"] == ["ST5"]
    assert "not compared" in errors
