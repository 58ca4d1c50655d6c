"""Prometheus metrics of a live fleet. Nothing here is imported, or costs anything, without --metrics."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from itertools import islice
from typing import cast

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from emcm.endpoint import service_port
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.clock import SECOND
from emcm.links.http_server import KEEP_ALIVE_S, serve_http
from emcm.links.listening import AcceptedSocket
from emcm.runtime.results import ProcessStatus

_BUCKETS_S = (0.001, 0.005, 0.02, 0.1, 0.5, 2, 10)
_LAG_EVERY_S = 0.25
_ENDPOINTS_PER_TURN = 2000
_STATES = ("off", "idle", "receiving", "waiting", "running", "retrying", "responding")


@asynccontextmanager
async def serving_metrics(fleet: RunningFleet, host: str, port: int) -> AsyncIterator[str]:
    """Serve the fleet's metrics over HTTP within the block, and yield their URL."""
    metrics = _FleetCollector(fleet)
    sampling = fleet.clock.spawn(metrics.sample_lag(), in_wall_time=True)
    try:
        async with serve_http(metrics.answer, host, port, fix="give another --metrics") as url:
            yield f"{url}/metrics"
    finally:
        sampling.cancel()


class _FleetCollector:
    """Reads a fleet's counters each time that Prometheus asks for them."""

    def __init__(self, fleet: RunningFleet) -> None:
        self._fleet = fleet
        self._registry = CollectorRegistry()
        self._states: Counter[str] = Counter()
        self._retries = 0
        self._lag = self._histogram("emcm_event_loop_lag_seconds", "How late the event loop wakes a sleeper.")
        fleet.store.on_flush = self._histogram("emcm_commit_seconds", "Wall time of a transaction.").observe
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    async def answer(self, request: web.BaseRequest, connection: AcceptedSocket) -> web.Response:
        """Answer one HTTP request."""
        if request.path != "/metrics":
            return web.Response(status=404, text="the metrics are at /metrics")
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers={"Allow": "GET,HEAD"})
        with connection.busy(KEEP_ALIVE_S):
            await self._count_endpoints()
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": content_type})

    async def sample_lag(self) -> None:
        """Keep measuring how late the event loop wakes a task that sleeps."""
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + _LAG_EVERY_S
            await asyncio.sleep(_LAG_EVERY_S)
            self._lag.observe(max(0, loop.time() - due))

    def collect(self) -> Iterator[Metric]:
        """Yield the current metrics. `prometheus_client` calls this while it makes the page."""
        behind_s = self._fleet.clock.behind_us / SECOND
        yield GaugeMetricFamily("emcm_behind_seconds", "Wall time by which fleet time is late.", behind_s)
        endpoints = {state: self._states[state] for state in _STATES}
        yield _gauge_by_state("emcm_endpoints", "Endpoints in this process.", endpoints)
        help_text = "Attempts after the first, of the requests that endpoints hold."
        yield GaugeMetricFamily("emcm_program_retries", help_text, self._retries)
        yield from self._transfer_metrics()
        yield from self._radio_metrics()
        if self._fleet.controller_host.is_up:
            campaigns = self._fleet.campaigns.known.values()
            members = (member for campaign in campaigns for member in campaign.members.values())
            pending = Counter(str(member.state) for member in members if member.outcome is None)
            yield _gauge_by_state("emcm_campaign_members", "Members that have no outcome yet.", pending)
        status = cast(ProcessStatus, self._fleet.status())
        shards = status.get("shards_connected")
        if shards is not None:
            yield GaugeMetricFamily("emcm_shards_connected", "Shards that the controller hears.", shards)

    def _transfer_metrics(self) -> Iterator[Metric]:
        for name, help_text, count in (
            ("emcm_fragments", "Fragments that this process has sent.", "fragments"),
            ("emcm_fragment_retries", "Those of them that were repeats or repairs.", "repeats"),
            ("emcm_polls", "Rounds that only asked how a transfer stands.", "polls"),
        ):
            family = CounterMetricFamily(name, help_text, labels=["direction"])
            for direction, ports in self._fleet.senders().items():
                family.add_metric([direction], sum(getattr(port.sent, count) for port in ports))
            yield family

    def _radio_metrics(self) -> Iterator[Metric]:
        for column, unit in enumerate(("frames", "bytes")):
            labels = ["access_point", "direction", "stream"]
            family = CounterMetricFamily(f"emcm_radio_{unit}", f"{unit.title()} on the port.", labels=labels)
            for cell in self._fleet.radio.cells:
                for direction, channel in (("down", cell.access_point.down), ("up", cell.access_point.up)):
                    for stream, counts in channel.counts.items():
                        family.add_metric([str(cell.index + 1), direction, str(stream)], counts[column])
            yield family

    async def _count_endpoints(self) -> None:
        """Count the endpoints' states and retries, in slices, so that a large fleet runs meanwhile."""
        radio = self._fleet.radio
        states = Counter[str]()
        retries = 0
        addresses = iter(radio.specs)
        while some := list(islice(addresses, _ENDPOINTS_PER_TURN)):
            for endpoint in map(radio.endpoints.get, some):
                states["off" if endpoint is None else service_port.phase(endpoint)] += 1
                if endpoint is not None and (request := endpoint.programs.request) is not None:
                    retries += max(0, request.attempts - 1)
            await asyncio.sleep(0)
        self._states = states
        self._retries = retries

    def _histogram(self, name: str, help_text: str) -> Histogram:
        return Histogram(name, help_text, buckets=_BUCKETS_S, registry=self._registry)


def _gauge_by_state(name: str, help_text: str, by_state: dict[str, int]) -> Metric:
    family = GaugeMetricFamily(name, help_text, labels=["state"])
    for state, count in by_state.items():
        family.add_metric([state], count)
    return family
