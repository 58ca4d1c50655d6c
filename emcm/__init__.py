"""Virtual smart-meter networks. Only the names in `__all__` are public, and each loads when first used."""

from importlib import import_module

__version__ = "0.1.0"

__all__ = [
    "EmcmError",
    "InputError",
    "LinkError",
    "MeterError",
    "Probe",
    "__version__",
    "diff",
    "emulate",
    "rehearse",
]

_HOMES = {
    "EmcmError": "kernel.errors",
    "InputError": "kernel.errors",
    "LinkError": "links.line",
    "MeterError": "client.errors",
    "Probe": "api.meters",
    "diff": "api.meters",
    "emulate": "api.meters",
    "rehearse": "api.meters",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'emcm' has no attribute {name!r}")
    return getattr(import_module(f"emcm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
