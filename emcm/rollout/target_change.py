"""The change that a target file asks for."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.dependencies import Byte
from emcm.rollout.change import WHOLE_TABLE, Proposal, TableReads, Verdict, with_layout_tables
from emcm.rollout.configuration import CONFIGURATION_TABLES, Configuration
from emcm.rollout.derive import Derivation
from emcm.rollout.edit import whole_bytes
from emcm.rollout.fitting import FittedTarget, TargetFitter
from emcm.rollout.table_steps import bytes_used_by, edit_of
from emcm.rollout.target import Target


class TargetChange:
    """Derives a program for each kind of meter that a target is for. It is a `Change`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.catalog = target.catalog

    @cached_property
    def reads(self) -> TableReads:
        target = self.target
        tables = {setting.table for setting in (*target.only, *target.fields)}
        tables |= {*target.like_tables, *target.before.tables(), *target.after.tables()}
        if target.calendar is not None:
            tables |= {ids.CALENDAR, ids.REGISTER_LIMITS - 1, ids.REGISTER_LIMITS}
        return dict.fromkeys(with_layout_tables(tables, self.catalog), WHOLE_TABLE)

    def bytes_used(self, configuration: Configuration) -> set[Byte]:
        fitter = TargetFitter(self.target, configuration)
        used: set[Byte] = set()
        # Where it does not fit, `propose` will say why, from the same bytes.
        with suppress(InputError, LayoutError):
            used |= fitter.choosing_masks().keys()
            fitted = fitter.fit()
            derivation = self.derive(fitted, configuration)
            used |= fitted.edit.wanted.keys() | fitted.rests_on
            for steps in (derivation.before, derivation.after):
                used |= steps.rests_on | bytes_used_by(steps.steps, configuration)
            return used
        return used | configuration.places_of(self.reads.keys() - CONFIGURATION_TABLES)

    def propose(self, configuration: Configuration) -> Proposal:
        fitter = TargetFitter(self.target, configuration)
        if reason := fitter.why_left_alone():
            return Proposal(Verdict.LEFT_ALONE, reason)
        fitted = fitter.fit()
        if not fitted.edit.missing_from(configuration):
            return Proposal(Verdict.UP_TO_DATE, edit=fitted.edit)
        derivation = self.derive(fitted, configuration, requires_old_bytes=True)
        vendor_edit = edit_of([*derivation.before.steps, *derivation.after.steps], configuration)
        vendor_changes = vendor_edit.masks.keys() - fitted.edit.wanted.keys()
        derivation = replace(derivation, required={**derivation.required, **whole_bytes(vendor_changes)})
        edit = replace(fitted.edit, unchecked=frozenset(vendor_changes))
        return Proposal(Verdict.TO_CHANGE, edit=edit, request=derivation.request(), vendor_edit=vendor_edit)

    def derive(
        self, fitted: FittedTarget, configuration: Configuration, *, requires_old_bytes: bool = False
    ) -> Derivation:
        """Return the derivation of the program for one kind of meter, with the vendor's steps."""
        target = self.target
        layouts = configuration.layouts(self.catalog)
        return Derivation(
            fitted.edit,
            configuration,
            self.catalog,
            required=TargetFitter(target, configuration).choosing_masks() | whole_bytes(fitted.rests_on),
            before=target.before.compile(layouts),
            after=target.after.compile(layouts),
            last_tables={setting.table for setting in target.only},
            requires_old_bytes=requires_old_bytes,
        )
