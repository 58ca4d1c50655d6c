"""What a campaign stores so that its results can name fields, with nothing at hand but the state.

That is the program's `NamedFields`, which hold its profile's layouts. A member has a row of its own only if
its meter's layouts differed from those when the campaign started, or were not known.
"""

import json
from collections.abc import Mapping, Sequence
from hashlib import blake2b

from emcm.controller.stored import LAYOUTS, MEMBER_LAYOUTS, PROGRAM_NAMES
from emcm.kernel.store import Journal, Store
from emcm.program.field_values import KnownFields, find_known_fields
from emcm.program.named_fields import NamedFields, StoredLayouts
from emcm.program.plan import Plan

# Members by the layouts of their meters, with None for those whose layouts are not known.
MembersByLayouts = Mapping[StoredLayouts | None, Sequence[int]]


class CampaignFields:
    """The named fields of one campaign, for each of its members."""

    def __init__(self, usual: KnownFields, by_address: dict[int, KnownFields]) -> None:
        self._usual = usual
        self._by_address = by_address

    def of(self, address: int) -> KnownFields:
        return self._by_address.get(address, self._usual)


def save_names(journal: Journal, campaign: int, names: NamedFields, members: MembersByLayouts) -> None:
    """Store a new campaign's names, and the layouts of the members that differ from its profile."""
    journal.put(PROGRAM_NAMES, (campaign, names.to_json()))
    for layouts, addresses in members.items():
        if layouts == names.profile_layouts:
            continue
        digest = None
        if layouts is not None:
            text = json.dumps(layouts.to_plain())
            digest = blake2b(text.encode(), digest_size=8).digest()
            journal.put(LAYOUTS, (campaign, digest, text))
        for address in addresses:
            journal.put(MEMBER_LAYOUTS, (campaign, address, digest))


async def read_names(store: Store, campaign: int) -> NamedFields | None:
    """Return the fields that a campaign's program names, or None if it names none."""
    rows = await store.read(f"{PROGRAM_NAMES.select} WHERE campaign = ?", campaign)
    return NamedFields.from_json(rows[0][1]) if rows else None


async def read_fields(store: Store, campaign: int, plan: Plan) -> CampaignFields:
    """Return the fields that can be named in each member's response."""
    names = await read_names(store, campaign)
    if names is None or not names.reads:
        return CampaignFields({}, {})
    by_digest: dict[bytes | None, KnownFields] = {None: {}}
    for _, digest, text in await store.read(f"{LAYOUTS.select} WHERE campaign = ?", campaign):
        layouts = StoredLayouts.from_plain(json.loads(text)).to_layouts()
        by_digest[digest] = find_known_fields(names, plan, layouts)
    rows = await store.read(f"{MEMBER_LAYOUTS.select} WHERE campaign = ?", campaign)
    usual = find_known_fields(names, plan, names.profile_layouts.to_layouts())
    return CampaignFields(usual, {address: by_digest[digest] for _, address, digest in rows})
