"""Finding the steps, checkers and workloads of a package, so that adding one takes a single file."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any


@cache
def gather(package: str, name: str) -> tuple[Any, ...]:
    """Return the items of each module's tuple called `name`, in the order of the modules' names."""
    found = sorted(module.name for module in iter_modules(import_module(package).__path__))
    return tuple(item for module in found for item in getattr(import_module(f"{package}.{module}"), name, ()))
