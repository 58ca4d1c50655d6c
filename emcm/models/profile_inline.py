"""A profile that another file changes in place: the keys of a profile file, under a fleet file's `meter`.

Such a profile has no file to be named after. Its name is that of its base and a hash of the keys, like
`kv2c+3f9a12c4b7e0`. A state knows its meters by that name, so other keys make another meter.
"""

import json
import re
from pathlib import Path
from typing import Any

from emcm.formats.forms import fill
from emcm.formats.values import storable
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.chance import derive
from emcm.kernel.errors import InputError
from emcm.models.profile import Profile
from emcm.models.profile_file import build_profile, split_mode
from emcm.models.profile_form import ProfileForm
from emcm.models.profile_layers import Layer, read_layers_under

_HASH_DIGITS = 12
_HASH_SUFFIX = re.compile(rf"\+[0-9a-f]{{{_HASH_DIGITS}}}$")


class InlineProfile:
    """The keys in `tree`, laid over the profile `base` as if they were a file that extends it.

    `name` is known before anything is read or built. Raises InputError, with the line, for a bad key.
    """

    def __init__(self, base: str, tree: YamlTree) -> None:
        self._base, self._base_mode = split_mode(base)
        self._tree = tree
        self._form = fill(ProfileForm, tree)
        if self._base_mode and self._form.mode:
            raise tree.error(("mode",), "the mode is also given after the profile's name", "keep one of them")
        self.name = f"{storable(self._base)}+{self._hash_of_keys()}"

    def load(self, folder: Path) -> Profile:
        """Build the profile. The base and the layout files are relative to `folder`."""
        layers = read_layers_under(Layer(self._form, self._tree), self._base, folder, self._base_mode)
        try:
            return build_profile(self.name, layers)
        except InputError as error:
            if error.file == self._tree.name:
                raise
            # The keys may contradict one of the base's, and then the error is at the base's line.
            place = f" ({error.file}:{error.line})" if error.file else ""
            cause = f"with these keys, the profile is wrong{place}: {error.cause}"
            raise self._tree.error((), cause, error.fix) from None

    def _hash_of_keys(self) -> str:
        """Hash what the keys mean. It is stored, so it must come out the same in every release."""
        keys = self._form.model_dump(exclude_unset=True, exclude={"format"})
        if mode := self._base_mode or self._form.mode:
            keys["mode"] = mode.lower()
        text = json.dumps(_in_order(keys), default=bytes.hex)
        return f"{derive(text):016x}"[-_HASH_DIGITS:]


def base_name(profile: Profile) -> str:
    """Return a profile's name, without the hash that inline keys add to it."""
    return _HASH_SUFFIX.sub("", profile.name)


def _in_order(value: Any) -> Any:
    """Sort the keys of every mapping, except in a table's `fields`, where a later one can undo an earlier."""
    if not isinstance(value, dict):
        return value
    return {key: value[key] if key == "fields" else _in_order(value[key]) for key in sorted(value)}
