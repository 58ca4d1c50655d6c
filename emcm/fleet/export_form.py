"""Reading and checking the `exports` key of the fleet file. docs/how-to/exports.md explains each setting."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from emcm.controller.insight.reading_selection import ReadingSelection, parse_quantities
from emcm.controller.metering.scaling import INTERVAL, REGISTER
from emcm.formats.forms import Bool, Duration, FieldError, Form, Name, one_of, typed
from emcm.formats.values import parse_duration, quoted
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.clock import DAY, HOUR, MINUTE
from emcm.kernel.errors import InputError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_SHORTEST_PERIOD_US = 5 * MINUTE
_LONGEST_WAIT_US = 30 * DAY


@dataclass(frozen=True, slots=True)
class ScheduledExport:
    """One checked entry of `exports`."""

    name: str
    every_us: int
    wait_us: int  # from a period's end to the writing of its file
    selection: ReadingSelection
    form: str
    folder: Path  # absolute
    raw: bool
    currency: int | None
    # The file and the line of `to`, which can be checked only against a state's groups.
    to_place: tuple[str, int | None]


def _parse_name(text: str) -> str:
    if not _NAME.fullmatch(text):
        fix = "use up to 64 letters, digits, '-' and '_', starting with a letter or a digit"
        raise InputError(f"{quoted(text)} can't start a file's name", fix)
    return str(text)


def _parse_period(text: str) -> int:
    period_us = parse_duration(text)
    if period_us < _SHORTEST_PERIOD_US or period_us % MINUTE or DAY % period_us:
        fix = "give whole minutes that divide a day, from 5m to 1d"
        raise InputError(f"{quoted(text)} is no period for an export", fix)
    return period_us


def _parse_currency(text: str) -> int:
    from emcm.mdms.green_button import parse_currency  # it loads lxml

    return parse_currency(text)


def _as_list(value: Any) -> Any:
    if value == []:
        raise InputError("is an empty list", "name something, or remove the key")
    return value if isinstance(value, list) else [value]


_Names = Annotated[list[Name], BeforeValidator(_as_list)]


class ExportForm(Form):
    """One entry of `exports` as it is written."""

    name: Annotated[str, typed(_parse_name)] = "readings"
    every: Annotated[int, typed(_parse_period)]
    wait: Duration = HOUR
    folder: Name
    format: Annotated[str, one_of("csv", "jsonl", "espi")] = "csv"
    to: _Names = ["all"]  # noqa: RUF012 (pydantic copies a default)
    kind: Annotated[str, one_of(REGISTER, INTERVAL)] | None = None
    quantity: _Names | None = None
    raw: Bool = False
    currency: Annotated[int, typed(_parse_currency)] | None = None

    def check(self, folder: Path) -> None:
        """Check the keys against each other, and the folder that they name. Raises FieldError."""
        if self.wait > _LONGEST_WAIT_US:
            raise FieldError(("wait",), "that is too long to wait for readings", "give at most 30d")
        if self.format == "espi" and self.kind == REGISTER:
            raise FieldError(("kind",), "a Green Button feed holds no registers", "use csv or jsonl")
        if self.format != "espi" and self.currency is not None:
            raise FieldError(("currency",), "only a Green Button feed has a currency", "add `format: espi`")
        if self.format != "csv" and self.raw:
            raise FieldError(("raw",), "'raw' adds a column to a CSV", "remove it")
        if os.path.isfile(folder):
            raise FieldError(("folder",), f"{quoted(self.folder)} is a file", "name a folder")


def exports_of(
    tree: YamlTree, forms: Sequence[ExportForm], base: Path, *, has_readings: bool
) -> tuple[ScheduledExport, ...]:
    """Check the entries of `exports`, and return them. Their folders are relative to `base`."""
    if forms and not has_readings:
        raise tree.error(("exports",), "exports need metering, which is off", "add `metering: true`")
    exports: dict[str, ScheduledExport] = {}
    for index, form in enumerate(forms):
        folder = (base / form.folder).absolute()
        try:
            form.check(folder)
        except FieldError as error:
            raise tree.error(("exports", index, *error.place), error.cause, error.fix) from None
        # Some file systems ignore case.
        if form.name.lower() in exports:
            cause = f"two exports are called {quoted(form.name)}"
            raise tree.error(("exports", index, "name"), cause, "give each a `name` of its own")
        quantities = parse_quantities(form.quantity or ())
        exports[form.name.lower()] = ScheduledExport(
            name=form.name,
            every_us=form.every,
            wait_us=form.wait,
            selection=ReadingSelection(",".join(form.to), kind=form.kind, quantities=quantities),
            form=form.format,
            folder=folder,
            raw=form.raw,
            currency=form.currency,
            to_place=(tree.name, tree.line(("exports", index, "to"))),
        )
    return tuple(exports.values())
