"""The g3 commands."""

import typer


def register(app: typer.Typer) -> None:
    pass
