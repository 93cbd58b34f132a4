"""Flags made from the fields that `inputs.option` declares."""

from collections.abc import Callable
from dataclasses import Field, fields
from typing import Any

import click

Command = Callable[..., Any]


def flags_of(*groups: type) -> Callable[[Command], Command]:
    """A decorator that adds the dataclasses' options, which reach the command as keywords."""

    def add(command: Command) -> Command:
        declared = [field for group in groups for field in fields(group) if field.metadata]
        for field in reversed(declared):
            command = _flag(field)(command)
        return command

    return add


def _flag(field: Field[Any]) -> Callable[[Command], Command]:
    name = field.name.replace("_", "-")
    if isinstance(field.default, bool) or field.metadata["type"] is bool:
        switch = f"--{name}" if field.default is False else f"--{name}/--no-{name}"
        return click.option(
            switch, is_flag=True, default=field.default, help=field.metadata["help"]
        )
    return click.option(f"--{name}", default=field.default, **field.metadata)
