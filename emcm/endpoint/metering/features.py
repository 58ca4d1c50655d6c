"""The table of metering features. To add one, subclass `Feature` and give it a row."""

from collections.abc import Sequence

from emcm.endpoint.feature import Feature, RequestHandler
from emcm.endpoint.metering.billing import Billing
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.demand_reset import DemandReset
from emcm.endpoint.metering.fast_billing import FastBilling
from emcm.endpoint.metering.firmware import FirmwareUpdate
from emcm.endpoint.metering.flags import FlagReports
from emcm.endpoint.metering.load_profile import LoadProfile
from emcm.endpoint.metering.maintenance import Maintenance
from emcm.endpoint.metering.outage import OutageReports
from emcm.endpoint.metering.quality import QualityMetrics
from emcm.endpoint.metering.quality_events import QualityEvents
from emcm.endpoint.metering.rates import PriceSignal, SeasonChange
from emcm.endpoint.metering.relay import RelayCommands
from emcm.endpoint.metering.time_sync import TimeSync
from emcm.protocols.pb import metering_pb2 as pb

# In the order of their turns in a session: reads come before what would change them.
METERING_FEATURES: tuple[type[Feature], ...] = (
    BootIndication,
    Billing,
    FastBilling,
    LoadProfile,
    QualityMetrics,
    QualityEvents,
    DemandReset,
    SeasonChange,
    PriceSignal,
    RelayCommands,
    FlagReports,
    TimeSync,
    Maintenance,
    FirmwareUpdate,
    OutageReports,
)


def find_handler(features: Sequence[Feature], request: pb.Request) -> RequestHandler | None:
    """Return the handler that one of `features` has for a request, or None if none takes it."""
    kind = request.WhichOneof("kind") or ""
    for feature in features:
        if (handler := feature.handlers().get(kind)) is not None:
            return handler
    return None
