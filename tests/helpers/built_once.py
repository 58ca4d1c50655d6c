"""Building once what emcm builds once in a process, and the tests would build thousands of times."""

from dataclasses import replace
from functools import cache

import typer.main
import typer.testing

from emcm.models import profile_file


def keep_commands():
    """Have Typer keep the commands of an app, which it would build anew for each command line."""
    typer.main.get_command = typer.testing._get_command = cache(typer.main.get_command)


def keep_shipped_profiles():
    """Build the tables of each shipped profile once. That is half the work of a small fleet's test."""
    build_profile, shipped, built = profile_file.build_profile, profile_file.shipped_profiles(), {}

    def build_or_copy(name, layers):
        if name not in shipped:
            return build_profile(name, layers)
        if (name, layers.mode) not in built:
            built[name, layers.mode] = build_profile(name, layers)
        # Profiles compare by identity, and each load still gives a new one.
        return replace(built[name, layers.mode])

    profile_file.build_profile = build_or_copy
