"""One half of a G3 endpoint, with no fleet: an emulated modem for a real host, or a host for a real modem."""

from collections.abc import Callable, Iterator
from itertools import count, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

from emcm.fleet.g3.concentrator import Concentrator
from emcm.g3.coordinator import CoordinatorListeners
from emcm.g3.host import Host
from emcm.g3.meter import CosemMeter
from emcm.g3.settings import ModemSettings, PollingSettings
from emcm.g3.stored import SCHEMA
from emcm.kernel.chance import derive
from emcm.kernel.clock import HOUR, Clock
from emcm.kernel.event_loop import wall_time
from emcm.kernel.log import Logger
from emcm.kernel.store import Store
from emcm.links.wire import WireLine
from emcm.media.plc.attributes import Attributes
from emcm.media.plc.line import PowerLine, PowerLineSettings
from emcm.media.plc.modem import Modem
from emcm.media.plc.sniffer import sniffing
from emcm.protocols.usi import pib
from emcm.protocols.usi.adp import GetRequest
from emcm.protocols.usi.framing import Dialect

_SAMPLE_NODES = 8


async def serve_modem(
    wire: WireLine,
    line: PowerLine,
    dialect: Dialect,
    polling: PollingSettings,
    pcap: Path | None,
    log: Logger,
    on_ready: Callable[[], None],
) -> None:
    """Be a modem on a serial port, with a power line and a coordinator behind it.

    It runs until it is cancelled, or the port has gone. What the coordinator reads is not kept.
    """
    modem = Modem(line, line.mesh.stations[1], dialect)
    modem.write = wire.write
    with TemporaryDirectory(prefix="emcm-") as folder:
        store = await Store.open(Path(folder) / "g3.db", [SCHEMA])
        try:
            store.start(line.clock)
            discard_results = CoordinatorListeners(lambda *_: True, lambda: None)
            await Concentrator(store, line, polling, discard_results, log).boot()
            await wire.open()
            # Only now, so that a port that can't be opened costs no earlier capture.
            with sniffing(line, pcap):
                on_ready()
                await line.clock.run(_receive_forever(wire, modem.receive))
        finally:
            wire.abandon(b"")
            await store.close()


async def drive_modem(
    wire: WireLine,
    clock: Clock,
    meter: CosemMeter,
    settings: ModemSettings,
    password: bytes | None,
    seed: int,
    log: Logger,
) -> None:
    """Be the host of a modem on a serial port, until this is cancelled or the port has gone."""
    await wire.open()
    host = Host(
        clock, meter, settings, password, derive(seed, meter.metrology.serial, "host"), log, wire.write
    )
    try:
        await clock.run(_receive_forever(wire, host.port.receive))
    finally:
        host.task.cancel()
        wire.abandon(b"")


def sample_tables(meter: CosemMeter, seed: int) -> None:
    """Give a meter that has no modem the neighbours and routes of a node that relays on a small line."""
    line = PowerLine(Clock(), PowerLineSettings(), _SAMPLE_NODES, seed)
    for station in line.mesh.stations:
        line.mesh.enter(station, station.number)
        line.mesh.discover(station)
    meter.pan = line.line_settings.pan
    meter.short_address = 1
    attributes = Attributes(line, line.mesh.members[meter.short_address], "asf")

    def entries(table: pib.Attribute) -> Iterator[bytes]:
        return takewhile(bool, (attributes.get(GetRequest(*table, index)).value for index in count()))

    meter.neighbours = list(map(pib.Neighbour.unpack, entries(pib.NEIGHBOUR_TABLE)))
    meter.routes = list(map(pib.Route.unpack, entries(pib.ROUTE_TABLE)))


async def _receive_forever(wire: WireLine, receive: Callable[[bytes], None]) -> None:
    with wall_time():
        while True:
            receive(await wire.read(wire.now_us + HOUR))
