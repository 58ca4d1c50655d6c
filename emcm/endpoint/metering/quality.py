"""Power quality metrics, such as voltages and currents: on the data order's schedule, or on demand."""

from collections.abc import Sequence
from functools import partial

from emcm.endpoint.feature import Feature, RequestHandler, WithMeter
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import METRICS, pick


class QualityMetrics(Feature):
    """Reads the manufacturer tables that the meter's dialect names as holding metrics."""

    __slots__ = ()

    def handlers(self) -> dict[str, RequestHandler]:
        return {"powerQuality": WithMeter(self._read_on_demand)}

    def next_due_s(self, after_s: int) -> int:
        return self.next_poll_s(self.metering.order.powerQualityPeriod, after_s)

    async def run_scheduled(self, session: MeterSession) -> None:
        names = self.metering.order.powerQualityFilter
        report = await _read_metrics(session, session.meter.dialect.metrics, names)
        if report.metrics:
            session.after_end.append(partial(self._send, report))

    def _send(self, report: pb.PowerQualityReport) -> None:
        reports = self.metering.reports
        reports.drop_stale(PROFILE, "powerQuality")
        reports.send_once(PROFILE, pb.Report(powerQuality=report))

    async def _read_on_demand(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Answer with the metrics that are asked for. Raises InputError if the meter lacks any of them."""
        # Before it sends an order, the controller does not know which meter's readings these are.
        self.metering.require_order()
        dialect = session.meter.dialect
        asked = request.powerQuality
        if not dialect.metrics:
            raise InputError("this meter has no power quality metrics")
        if asked.phasors and dialect.phasors is None:
            raise InputError("this meter has no phasors")
        if asked.diagnostics and dialect.diagnostics is None:
            raise InputError("this meter has no diagnostics")

        tables = list(dialect.metrics)
        if asked.phasors and dialect.phasors:
            tables.append(dialect.phasors)
        fields = {name for table in tables for name in session.meter.layouts.shape(table).members}
        # This refuses a name that the meter does not have.
        pick(asked.metrics, [metric.name for metric in METRICS if metric.field in fields], "metric")
        report = await _read_metrics(session, tables, asked.metrics)
        if asked.diagnostics and dialect.diagnostics:
            report.diagnostics = int.from_bytes((await session.tables.read(dialect.diagnostics))[:1])
        return pb.Answer(powerQuality=report)


async def _read_metrics(
    session: MeterSession, tables: Sequence[int], names: Sequence[str]
) -> pb.PowerQualityReport:
    """Read the named metrics, or all if none is named. If two tables have a field, the first one counts."""
    fields: Values = {}
    for table in tables:
        fields = session.meter.decode(table, await session.tables.read(table)) | fields
    report = pb.PowerQualityReport(time=session.now_s)
    for code, metric in enumerate(METRICS):
        value = fields.get(metric.field)
        if value is not None and (not names or metric.name in names):
            report.metrics.add(code=code, values=value if isinstance(value, list) else [value])
    return report
