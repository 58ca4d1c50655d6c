"""Prometheus metrics of a live fleet. Nothing here is imported, or costs anything, without --metrics."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from itertools import islice

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from emcm.endpoint import service_port
from emcm.fleet.fleet import Fleet
from emcm.kernel.clock import SECOND
from emcm.links.http_server import KEEP_ALIVE_S, serve_http
from emcm.links.listening import AcceptedSocket

_BUCKETS_S = (0.001, 0.005, 0.02, 0.1, 0.5, 2, 10)
_LAG_EVERY_S = 0.25
_ENDPOINTS_PER_TURN = 2000
_STATES = ("off", "idle", "receiving", "waiting", "running", "retrying", "responding")


@asynccontextmanager
async def exposed(fleet: Fleet, host: str, port: int) -> AsyncIterator[str]:
    """Serve them, and give their URL."""
    metrics = _Metrics(fleet)
    sampling = fleet.clock.spawn(metrics.sample_lag(), in_wall_time=True)
    try:
        async with serve_http(metrics.answer, host, port, fix="give another --metrics") as url:
            yield f"{url}/metrics"
    finally:
        sampling.cancel()


class _Metrics:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._registry = fleet, CollectorRegistry()
        self._states: Counter[str] = Counter()
        self._retries = 0
        self._lag = self._histogram("emcm_event_loop_lag_seconds", "How late the event loop wakes a sleeper.")
        fleet.store.on_flush = self._histogram("emcm_commit_seconds", "Wall time of a transaction.").observe
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    async def answer(self, request: web.BaseRequest, connection: AcceptedSocket) -> web.Response:
        if request.path != "/metrics":
            return web.Response(status=404, text="the metrics are at /metrics")
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers={"Allow": "GET,HEAD"})
        with connection.busy(KEEP_ALIVE_S):
            await self._survey()
        kind = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": kind})

    async def sample_lag(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + _LAG_EVERY_S
            await asyncio.sleep(_LAG_EVERY_S)
            self._lag.observe(max(0, loop.time() - due))

    def collect(self) -> Iterator[Metric]:
        behind_s = self._fleet.clock.behind_us / SECOND
        yield GaugeMetricFamily("emcm_behind_seconds", "Wall time by which fleet time is late.", behind_s)
        yield _gauges("emcm_endpoints", "Endpoints in this process.", {s: self._states[s] for s in _STATES})
        about = "Attempts after the first, of the requests that endpoints hold."
        yield GaugeMetricFamily("emcm_program_retries", about, self._retries)
        yield from self._transport()
        yield from self._radio()
        if self._fleet.controller_host.is_up:
            members = (m for each in self._fleet.campaigns.known.values() for m in each.members.values())
            pending = Counter(str(member.state) for member in members if member.outcome is None)
            yield _gauges("emcm_campaign_members", "Members that have no outcome yet.", pending)
        if (shards := self._fleet.status().get("shards_connected")) is not None:
            yield GaugeMetricFamily("emcm_shards_connected", "Shards that the controller hears.", shards)

    def _transport(self) -> Iterator[Metric]:
        for name, about, count in (
            ("emcm_fragments", "Fragments that this process has sent.", "fragments"),
            ("emcm_fragment_retries", "Those of them that were sent before.", "repeats"),
            ("emcm_polls", "Rounds that only asked how a transfer stands.", "polls"),
        ):
            family = CounterMetricFamily(name, about, labels=["direction"])
            for direction, airs in self._fleet.senders().items():
                family.add_metric([direction], sum(getattr(air.sent, count) for air in airs))
            yield family

    def _radio(self) -> Iterator[Metric]:
        for column, unit in enumerate(("frames", "bytes")):
            labels = ["access_point", "direction", "stream"]
            family = CounterMetricFamily(f"emcm_radio_{unit}", f"{unit.title()} on the air.", labels=labels)
            for cell in self._fleet.radio.cells:
                for direction, channel in (("down", cell.access_point.down), ("up", cell.access_point.up)):
                    for stream, counts in channel.counts.items():
                        family.add_metric([str(cell.index + 1), direction, str(stream)], counts[column])
            yield family

    async def _survey(self) -> None:
        """In slices, so that a large fleet goes on meanwhile."""
        field, retries = self._fleet.radio, 0
        states, addresses = Counter[str](), iter(field.specs)
        while some := list(islice(addresses, _ENDPOINTS_PER_TURN)):
            for endpoint in map(field.endpoints.get, some):
                states["off" if endpoint is None else service_port.phase(endpoint)] += 1
                if endpoint is not None and (request := endpoint.programs.request) is not None:
                    retries += max(0, request.attempts - 1)
            await asyncio.sleep(0)
        self._states, self._retries = states, retries

    def _histogram(self, name: str, about: str) -> Histogram:
        return Histogram(name, about, buckets=_BUCKETS_S, registry=self._registry)


def _gauges(name: str, about: str, by_state: dict[str, int]) -> Metric:
    family = GaugeMetricFamily(name, about, labels=["state"])
    for state, count in by_state.items():
        family.add_metric([state], count)
    return family
