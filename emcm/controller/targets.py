"""Group names, and the lists of groups and ids that `--to` takes."""

import re
from collections.abc import Mapping, Sequence

from emcm.formats.values import parse_endpoint, quoted
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint

ALL = "all"
_ID = re.compile(r"0x[0-9a-f_]+|\d+", re.IGNORECASE | re.ASCII)
_LONGEST_NAME = 200


def parse_group(text: str) -> str:
    """Return `text` as a group's name. Raises InputError if `--to` could not take that name."""
    name = text.strip()
    if "\0" in name:
        raise InputError(f"{quoted(text)} can't name a group", "remove the NUL, which --to can't take")
    if not name or "," in name or name.lower() == ALL or len(name) > _LONGEST_NAME:
        fix = f"use up to {_LONGEST_NAME} characters, no comma, and not '{ALL}'"
        raise InputError(f"{quoted(text)} can't name a group", fix)
    return name


def resolve(to: str, groups: Mapping[str, Sequence[int]]) -> list[int]:
    """Return the endpoints that a list of groups and ids names, each once and in id order.

    `groups` together hold every endpoint. Raises InputError for a name that is unknown or ambiguous.
    """
    everyone = {address for members in groups.values() for address in members}
    chosen: set[int] = set()
    for name in (part.strip() for part in to.split(",")):
        if not name:
            cause = f"{quoted(to)} has an empty name in its list of groups and ids"
            raise InputError(cause, f"give each a name, or say '{ALL}'")
        if name in groups:
            address = id_in(name)
            if address in everyone and list(groups[name]) != [address]:
                raise InputError(f"{quoted(name)} is both a group and an id", "rename the group")
            if not groups[name]:
                raise InputError(f"the group {quoted(name)} has no endpoints left", "import or remove it")
            chosen.update(groups[name])
        elif name.lower() == ALL:
            chosen = set(everyone)
        elif _ID.fullmatch(name):
            chosen.add(find_endpoint(name, everyone))
        else:
            raise InputError(f"there is no group {quoted(name)}", suggest(name, [ALL, *groups]))
    return sorted(chosen)


def id_in(name: str) -> int | None:
    """Return the endpoint id that a group's name could be taken for, if any."""
    try:
        return parse_endpoint(name) if _ID.fullmatch(name) else None
    except InputError:
        return None


def find_group(name: str, groups: Mapping[str, Sequence[int]]) -> Sequence[int]:
    """Return a group's members. Raises InputError if there is no such group."""
    if name not in groups:
        raise InputError(f"there is no group {quoted(name)}", suggest(name, groups))
    return groups[name]


def find_endpoint(text: str, addresses: set[int] | Mapping[int, object]) -> int:
    """Return the address that an id stands for. Raises InputError unless it is among `addresses`."""
    address = parse_endpoint(text)
    if address not in addresses:
        raise InputError(f"there is no endpoint {format_endpoint(address)}", "see `fleetctl endpoint list`")
    return address
