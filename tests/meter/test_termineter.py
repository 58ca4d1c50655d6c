"""An outside client, unmodified, against `fleetctl meter serve`."""

import socket

import pytest
from c1218.connection import Connection
from c1218.errors import C1218WriteTableError

SERIAL = {
    "parity": "N",
    "baudrate": 9600,
    "bytesize": 8,
    "xonxoff": False,
    "interCharTimeout": None,
    "rtscts": False,
    "timeout": 5,
    "stopbits": 1,
    "dsrdtr": False,
    "writeTimeout": None,
}


def connect(address):
    settings = {"pktsize": 512, "nbrpkts": 8}
    client = Connection(address, c1218_settings=settings, serial_settings=SERIAL, enable_cache=False)
    if address.startswith("socket"):
        client.serial_h._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    assert client.start()
    return client


@pytest.mark.parametrize("where", [["--pty"], ["--listen", "127.0.0.1:0"]], ids=["pty", "tcp"])
def test_termineter_logs_on_reads_writes_and_runs_a_procedure(serve_meter, where):
    address = serve_meter(*where, "--password-env", "PW", env={"PW": "sesame"})
    client = connect(address)
    assert not client.login("tech", 2, b"wrong")
    client.close()

    client = connect(address)
    assert client.login("tech", 2, b"sesame")
    assert client.get_table_data(1)[:12] == b"EMCMGENERIC "
    client.set_table_data(5, b"written from outside")
    client.set_table_data(2048 + 200, b"\xee\x06\x15", offset=1999)
    assert client.get_table_data(5) == b"written from outside"
    assert client.get_table_data(2048 + 200, 2002, 0) == bytes(1999) + b"\xee\x06\x15"
    with pytest.raises(C1218WriteTableError):
        client.set_table_data(1, b"x")
    assert client.run_procedure(10, False, bytes([3, 30, 6, 15, 12, 0, 0, 0]))[0] == 0
    assert client.get_table_data(52)[:5] == bytes([30, 6, 15, 12, 0])
    assert client.run_procedure(99, True, b"")[0] == 6
    assert client.stop()
    client.close()
