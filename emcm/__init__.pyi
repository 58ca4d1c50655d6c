# The lazy names, for type checkers. As imports in the module, they would tie every package to `api`.
from emcm.api.fleet import Fleet as Fleet
from emcm.api.fleet import connect as connect
from emcm.api.meters import Probe as Probe
from emcm.api.meters import diff as diff
from emcm.api.meters import emulate as emulate
from emcm.api.meters import rehearse as rehearse
from emcm.api.timelines import TimelineJson as TimelineJson
from emcm.client.errors import MeterError as MeterError
from emcm.controller.export import ResultEntry as ResultEntry
from emcm.controller.metering.records import EventJson as EventJson
from emcm.controller.metering.reply import ReplyJson as ReplyJson
from emcm.controller.metering.scaling import ReadingJson as ReadingJson
from emcm.controller.reports import CampaignReport as CampaignReport
from emcm.fleet.faults.listing import StrikeJson as StrikeJson
from emcm.kernel.errors import EmcmError as EmcmError
from emcm.kernel.errors import InputError as InputError
from emcm.links.line import LinkError as LinkError
from emcm.rollout.reports import AuditReport as AuditReport
from emcm.rollout.reports import PlanReport as PlanReport
from emcm.rollout.reports import RolloutReport as RolloutReport
from emcm.rollout.results import MeterResult as MeterResult
from emcm.runtime.results import CampaignCancelled as CampaignCancelled
from emcm.runtime.results import CampaignStarted as CampaignStarted
from emcm.runtime.results import FaultInjected as FaultInjected
from emcm.runtime.results import Healed as Healed
from emcm.runtime.results import LiveStatus as LiveStatus
from emcm.runtime.results import TimeReached as TimeReached
from emcm.runtime.results import Unlocked as Unlocked

__version__: str
