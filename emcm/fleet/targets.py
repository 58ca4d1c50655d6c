"""Group names, and the lists of groups and ids that `--to` takes."""

import re
from collections.abc import Mapping, Sequence

from emcm.kernel.errors import InputError, suggest
from emcm.kernel.values import format_endpoint, parse_endpoint, quoted

ALL = "all"
_ID = re.compile(r"0x[0-9a-f_]+|\d+", re.IGNORECASE | re.ASCII)
_LONGEST_NAME = 200


def parse_group(text: str) -> str:
    name = text.strip()
    if not name or "," in name or name.lower() == ALL or len(name) > _LONGEST_NAME:
        fix = f"use up to {_LONGEST_NAME} characters, no comma, and not '{ALL}'"
        raise InputError(f"{quoted(text)} can't name a group", fix)
    return name


def resolve(to: str, groups: Mapping[str, Sequence[int]]) -> list[int]:
    """The endpoints that `to` names, each once, in id order."""
    everyone = {address for members in groups.values() for address in members}
    chosen: set[int] = set()
    for name in (part.strip() for part in to.split(",")):
        if name in groups:
            if _ID.fullmatch(name) and len(name) < 11 and _names_another(name, groups[name], everyone):
                raise InputError(f"{quoted(name)} is both a group and an id", "rename the group")
            chosen.update(groups[name])
        elif name.lower() == ALL:
            chosen = everyone
        elif _ID.fullmatch(name):
            chosen.add(find_endpoint(name, everyone))
        else:
            raise InputError(f"there is no group {quoted(name)}", suggest(name, [ALL, *groups]))
    return sorted(chosen)


def find_endpoint(text: str, addresses: set[int] | Mapping[int, object]) -> int:
    if (address := parse_endpoint(text)) not in addresses:
        raise InputError(f"there is no endpoint {format_endpoint(address)}", "see `fleetctl endpoint list`")
    return address


def _names_another(name: str, members: Sequence[int], everyone: set[int]) -> bool:
    address = int(name, 16 if name[:2].lower() == "0x" else 10)
    return address in everyone and list(members) != [address]
