"""Finding figures by name. A module of this package adds its own by having a `FIGURES`."""

import pkgutil
from collections.abc import Sequence
from importlib import import_module

from emcm import benchmark
from emcm.benchmark.figure import Figure
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest


def every_figure() -> list[Figure]:
    modules = [
        import_module(f"{benchmark.__name__}.{each.name}")
        for each in pkgutil.iter_modules(benchmark.__path__)
    ]
    return [figure for module in modules for figure in getattr(module, "FIGURES", ())]


def choose(names: Sequence[str], *, quick: bool = False) -> list[Figure]:
    """Return the named figures. With no names, return all, or with `quick` all but the slow ones."""
    known = {figure.name: figure for figure in every_figure()}
    for name in names:
        if name not in known:
            raise InputError(f"there is no figure {quoted(name)}", suggest(name, known))
    return [known[name] for name in names] or [each for each in known.values() if not (quick and each.slow)]
