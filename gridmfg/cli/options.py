"""Options that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gridmfg.errors import InputError

Demand = Annotated[
    Path | None,
    Option(help="A CSV or .xlsx time series, whose mean day replaces the embedded one."),
]
Column = Annotated[str | None, Option(help="The column of --demand to use.")]
Read = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="An option for reading --demand, such as dayfirst=true."),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter of the game, such as wear_cost=2."),
]
Out = Annotated[Path | None, Option(help="The folder to write to; by default a new one in runs/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Write to --out even if it holds files.")]


def game_parameters(
    assignments: list[str] | None, demand: Path | None, column: str | None, read: list[str] | None
) -> dict[str, Any]:
    if demand is None and (column is not None or read):
        raise InputError("--column and --read say how to read a file: give it with --demand")
    parameters = {name: _value(text) for name, text in _pairs("--set", assignments).items()}
    if demand is not None:
        parameters |= {"demand": demand, "column": column, "read": _pairs("--read", read)}
    return parameters


def _pairs(flag: str, assignments: list[str] | None) -> dict[str, str]:
    pairs = {}
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {assignment!r}")
        pairs[name.strip()] = text.strip()
    return pairs


def _value(text: str) -> Any:
    """A number, a list with or without brackets, true or false; anything else stays text."""
    for candidate in (text, f"[{text.strip('()')}]"):
        try:
            return json.loads(candidate)
        except ValueError:
            continue
    return text
