"""What other packages need to know of the stored campaigns. Each function reads only the store."""

from collections.abc import Collection
from typing import NamedTuple

from emcm.controller.stored import DONE, DOUBTFUL, SUCCESS, AbortState
from emcm.kernel.store import Store


class StoredMember(NamedTuple):
    """One endpoint's part in one campaign, as far as it is committed."""

    campaign: int
    address: int
    number: int  # of its request on the downlink, or 0 if that was never sent
    state: str
    outcome: str | None
    answer: bytes | None  # the sealed response or error indication
    ended_us: int | None  # the time of the outcome


class MemberCounts(NamedTuple):
    """How some members of a campaign stand. Those that neither succeeded nor failed have no outcome yet."""

    size: int
    succeeded: int
    failed: int
    last_wave: int  # the highest that any of them is in, sent or not


async def count_members(store: Store, campaign: int, addresses: Collection[int] | None) -> MemberCounts:
    """Count a campaign's members by outcome: those among `addresses`, or with None, all."""
    only = "" if addresses is None else f" AND endpoint IN ({','.join(map(str, addresses))})"
    [(size, succeeded, failed, last_wave)] = await store.read(
        "SELECT count(*), total(outcome = ?1), total(outcome != ?1), max(wave) FROM members"
        f" WHERE campaign = ?2{only}",
        SUCCESS,
        campaign,
    )
    return MemberCounts(size, int(succeeded), int(failed), last_wave or 0)


async def members_from(store: Store, first_campaign: int) -> list[StoredMember]:
    """Return the members of this campaign and of all later ones."""
    return await _members(store, "campaign >= ?", first_campaign)


async def ended_members(store: Store, campaigns: Collection[int]) -> list[StoredMember]:
    """Return the members of these campaigns that have an outcome."""
    return await _members(store, f"campaign IN ({','.join(map(str, campaigns))}) AND outcome NOT NULL")


async def programs_of(store: Store, campaigns: Collection[int]) -> dict[int, bytes]:
    """Return the sealed request of each of these campaigns."""
    listed = ",".join(map(str, campaigns))
    return dict(await store.read(f"SELECT campaign, message FROM programs WHERE campaign IN ({listed})"))


async def open_members(store: Store) -> list[StoredMember]:
    """Return the members that have no outcome yet."""
    return await _members(store, "outcome IS NULL")


async def doubtful_members(store: Store) -> list[StoredMember]:
    """Return the members whose outcome leaves it unknown whether the program ran."""
    return await _members(store, f"outcome IN {DOUBTFUL}")


async def find_member(store: Store, campaign: int, address: int) -> StoredMember:
    """Return one member, which has to exist."""
    [member] = await _members(store, "campaign = ? AND endpoint = ?", campaign, address)
    return member


async def busy_endpoints(store: Store) -> set[int]:
    """Return the endpoints that have yet to get an outcome in some campaign."""
    return {address for (address,) in await store.read("SELECT endpoint FROM members WHERE outcome IS NULL")}


async def has_open_campaign(store: Store) -> bool:
    """Return whether any campaign is not done, or has an abort that is yet to be delivered."""
    sql = "SELECT 1 FROM campaigns WHERE state != ? UNION ALL SELECT 1 FROM members WHERE abort = ? LIMIT 1"
    return bool(await store.read(sql, DONE, int(AbortState.WANTED)))


async def newest_campaign(store: Store) -> int | None:
    """Return the highest id among the stored campaigns, if there are any."""
    [(id_,)] = await store.read("SELECT max(id) FROM campaigns")
    return None if id_ is None else int(id_)


async def _members(store: Store, condition: str, *parameters: object) -> list[StoredMember]:
    rows = await store.read(
        "SELECT campaign, endpoint, number, state, outcome, message, ended_us FROM members"
        f" LEFT JOIN responses USING (campaign, endpoint) WHERE {condition}",
        *parameters,
    )
    return list(map(StoredMember._make, rows))
