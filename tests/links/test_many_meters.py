"""One process drives many meters on ptys, among them some that are dead or unplugged."""

import asyncio
import gc
import os
from contextlib import ExitStack

import pytest

from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.links.line import LinkError
from emcm.links.ports import line_to
from emcm.links.serial_port import PtyLine
from emcm.meter import server
from emcm.meter.device import Meter
from emcm.meter.port import Port
from tests.helpers.emulated_meter import MT200, profile

# Its timers leave room for a busy machine: a dead meter is given up after 12 s.
SETTINGS = ClientSettings("c1221", allow_writes=True)


async def open_pty():
    line = PtyLine()
    await line.open()
    return line


def descriptors_of(names):
    links = {int(number): f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd")}
    return [number for number, link in links.items() if os.path.realpath(link) in names]


@pytest.mark.parametrize(
    ("size", "troubled", "wait_out"), [(20, 2, False), pytest.param(500, 20, True, marks=pytest.mark.accept)]
)
async def test_a_dead_or_unplugged_meter_holds_up_no_other(size, troubled, wait_out, caplog):
    gc.collect()
    before = len(os.listdir("/proc/self/fd"))
    dead = [await open_pty() for _ in range(troubled)]
    with ExitStack() as held:
        descriptor = 0
        while descriptor < 1023:
            held.callback(os.close, descriptor := os.open(os.devnull, os.O_RDONLY))
        ptys = [await open_pty() for _ in range(size + troubled)]
        meters = [Meter(profile(), serial) for serial in range(len(ptys))]
        serving = [
            asyncio.create_task(server.serve(pty, Port(meter, "c1221")))
            for pty, meter in zip(ptys, meters, strict=True)
        ]
        all_logged_on = asyncio.Barrier(len(ptys) + 1)

        async def program(serial, name):
            async with Session(line_to(name), SETTINGS) as session:
                await all_logged_on.wait()
                tables = TableClient(session)
                await tables.write(MT200, 0, b"%04d" % serial * 500)
                return (await tables.read(1))[-4:], await tables.read(MT200, 0, 2000)

        waiting = [asyncio.create_task(program(-1, line.name)) for line in dead]
        working = [asyncio.create_task(program(serial, pty.name)) for serial, pty in enumerate(ptys)]
        await all_logged_on.wait()
        for task in serving[size:]:
            task.cancel()
        assert min(descriptors_of({pty.name for pty in ptys})) > 1023
        results = await asyncio.gather(*working, return_exceptions=True)

        assert results[:size] == [(b"%04d" % serial, b"%04d" % serial * 500) for serial in range(size)]
        assert all(isinstance(error, LinkError) and "has gone" in str(error) for error in results[size:])
        # Shown by order, not by a stopwatch: the rest are done, and the dead are still being tried.
        assert not any(task.done() for task in waiting)
        if not wait_out:
            for line in dead:
                await line.close()
        for error in await asyncio.gather(*waiting, return_exceptions=True):
            assert ("is silent" if wait_out else "has gone") in str(error)
        for task in serving:
            task.cancel()
        await asyncio.gather(*serving, *(line.close() for line in dead), return_exceptions=True)
        await asyncio.sleep(0)
    assert len(os.listdir("/proc/self/fd")) == before
    assert caplog.records == []
