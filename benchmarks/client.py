"""`python -m benchmarks.client`: the client's CPU beside termineter's, and its use of a slow line.

The emulator is another process, so its CPU is not counted. The status is 1 if a target is missed.
"""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from c1218.connection import Connection

from benchmarks.paced_cable import paced_cable
from emcm.client.packet_channel import PACKET_SIZE, PACKETS
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.links.ports import line_to
from emcm.program.executor import Attempt
from emcm.program.plan import plan_request
from emcm.program.source import load
from emcm.protocols.c1219.ids import parse_table
from emcm.protocols.pb import program_pb2 as pb

TABLE = parse_table("MT200")
PROGRAM = Path(__file__).parents[1] / "examples/reference-80.txtpb"
PLACES = {"pty": ["--pty"], "TCP": ["--listen", "127.0.0.1:0"]}
READS, ROUNDS = 300, 7
# By the size of a read: the most CPU that we may take, as a share of termineter's.
CPU_TARGETS = {32: 1.0, 1024: 0.2}
BAUD, WIRE_TARGET = 9600, 1.1


@contextmanager
def emulator(*where: str) -> Iterator[str]:
    command = [sys.executable, "-m", "emcm", "meter", "serve", *where]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


async def our_cpu_s(address: str, size: int) -> float:
    async with Session(line_to(address), ClientSettings()) as session:
        tables, began_s = TableClient(session), time.process_time()
        for _ in range(READS):
            assert len(await tables.read(TABLE, 0, size)) == size
        return (time.process_time() - began_s) / READS


def termineter_cpu_s(address: str, size: int) -> float:
    client = Connection(address, {"pktsize": PACKET_SIZE, "nbrpkts": PACKETS}, enable_cache=False)
    client.serial_h.timeout = 5
    if address.startswith("socket"):
        client.serial_h._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    assert client.start()
    assert client.login()
    began_s = time.process_time()
    for _ in range(READS):
        assert len(client.get_table_data(TABLE, size, 0)) == size
    spent_s = time.process_time() - began_s
    client.close()
    return spent_s / READS


def compare_cpu(place: str, address: str, size: int) -> bool:
    # In turns, so that a busy spell of the machine hits both.
    rounds = [(asyncio.run(our_cpu_s(address, size)), termineter_cpu_s(address, size)) for _ in range(ROUNDS)]
    ours_s, theirs_s = map(median, zip(*rounds, strict=True))
    found = f"read of {size} bytes, {place}: {ours_s * 1e6:.0f} µs of CPU, termineter {theirs_s * 1e6:.0f} µs"
    return report(found, ours_s / theirs_s, CPU_TARGETS[size])


def compare_with_wire(address: str) -> bool:
    attempt = Attempt(plan_request(load(PROGRAM).payload))
    with paced_cable(address, BAUD) as cable:
        began_s = time.perf_counter()
        ending = asyncio.run(attempt.run(line_to(cable.address, BAUD), ClientSettings(allow_writes=True)))
        took_s = time.perf_counter() - began_s
    assert ending.code == pb.SUCCESS, ending.cause
    found = f"{PROGRAM.name} at {BAUD} baud: {took_s:.2f} s, its {cable.carried:,} bytes {cable.wire_s:.2f} s"
    return report(found, took_s / cable.wire_s, WIRE_TARGET)


def report(found: str, ratio: float, target: float) -> bool:
    met = ratio <= target
    print(f"{'ok    ' if met else 'MISSED'}  {found}; ratio {ratio:.3f}, at most {target}", flush=True)
    return met


def main() -> int:
    met = []
    for place, where in PLACES.items():
        with emulator(*where) as address:
            met += [compare_cpu(place, address, size) for size in CPU_TARGETS]
    with emulator("--pty") as address:
        met.append(compare_with_wire(address))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
