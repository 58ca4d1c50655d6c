"""Virtual smart-meter networks. Only the names in `__all__` are public, and each loads when first used."""

from importlib import import_module

__version__ = "0.1.0"

_HOMES = {
    # Fleets
    "Fleet": "api.fleet",
    "connect": "api.fleet",
    # The results of a fleet's methods
    "AuditReport": "rollout.reports",
    "CampaignCancelled": "runtime.results",
    "CampaignReport": "controller.reports",
    "CampaignStarted": "runtime.results",
    "EventJson": "controller.metering.records",
    "FaultInjected": "runtime.results",
    "Healed": "runtime.results",
    "LiveStatus": "runtime.results",
    "MeterResult": "rollout.results",
    "PlanReport": "rollout.reports",
    "ReadingJson": "controller.metering.scaling",
    "ReplyJson": "controller.metering.reply",
    "ResultEntry": "controller.export",
    "RolloutReport": "rollout.reports",
    "StrikeJson": "fleet.faults.listing",
    "TimeReached": "runtime.results",
    "TimelineJson": "api.timelines",
    "Unlocked": "runtime.results",
    # One meter
    "Probe": "api.meters",
    "diff": "api.meters",
    "emulate": "api.meters",
    "rehearse": "api.meters",
    # Errors
    "EmcmError": "kernel.errors",
    "InputError": "kernel.errors",
    "LinkError": "links.line",
    "MeterError": "client.errors",
}

__all__ = sorted([*_HOMES, "__version__"])


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'emcm' has no attribute {name!r}")
    return getattr(import_module(f"emcm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
