"""Options that several commands share."""

import inspect
import json
import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gridmfg.errors import InputError

Task = Annotated[
    str, Argument(help="A task's id (see `gridmfg list`), or your own game as module:Class.")
]
Demand = Annotated[
    Path | None,
    Option(
        help="A file with a time series. Its mean day, or for a task of many days each of its "
        "days, replaces the built-in demand."
    ),
]
Column = Annotated[str | None, Option(help="The file's column to use.")]
Where = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN=VALUE",
        help="Use only the file's rows with this cell. Repeat it for more columns, or more values.",
    ),
]
Read = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="An option for reading the file, such as dayfirst=true."),
]
Grid = Annotated[Path | None, Option(help="A MATPOWER case (.m or .mat), for a task on a grid.")]
Types = Annotated[Path | None, Option(help="A table of your own homes, for the household tasks.")]
TypesRead = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="As --read, for --types: its sheet, encoding or decimal."),
]
Tariff = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUE",
        help="A field of the homes' tariff, such as peak_charge=0.5. Those left out are 0. "
        "energy takes a number, 24 by clock hour, or a file of those.",
    ),
]
TariffRead = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="As --read, for the tariff's file, such as column=price."),
]
Variant = Annotated[
    int | None, Option(metavar="SEED", help="Play the variant of the task that this seed draws.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter of the game, such as wear_cost=2."),
]
Out = Annotated[Path | None, Option(help="The folder to write to; by default a new one in runs/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Write to --out even if it holds files.")]


def with_game_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `game_parameters`, in place of its argument `parameters`."""
    shared = inspect.signature(game_parameters).parameters
    own = [x for x in inspect.signature(command).parameters.values() if x.name != "parameters"]

    @wraps(command)
    def run(**given: Any) -> None:
        chosen = {name: given.pop(name) for name in shared}
        command(**given, parameters=game_parameters(**chosen))

    # Typer reads a command's options off its signature and its annotations.
    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (*own, *shared.values())}
    return run


def game_parameters(
    assignments: Set = None,
    demand: Demand = None,
    column: Column = None,
    where: Where = None,
    read: Read = None,
    grid: Grid = None,
    types: Types = None,
    types_read: TypesRead = None,
    tariff: Tariff = None,
    tariff_read: TariffRead = None,
    variant: Variant = None,
) -> dict[str, Any]:
    if demand is None and (column is not None or where or (read and types is None)):
        raise InputError("--column, --where and --read are for a file: give it with --demand")
    if types is None and types_read:
        raise InputError("--types-read is for a file: give it with --types")
    terms = values("--tariff", tariff)
    if tariff_read and not isinstance(terms.get("energy"), str):
        raise InputError("--tariff-read is for a file: give it with --tariff energy=FILE")
    if tariff_read:
        terms["energy"] = {"path": terms["energy"], **pairs("--tariff-read", tariff_read)}
    given = {
        "demand": demand,
        "column": column,
        "where": chosen_rows(where) or None,
        "read": pairs("--read", read) or None,
        "grid": grid,
        "types": {"path": types, **pairs("--types-read", types_read)} if types_read else types,
        "tariff": terms or None,
        "variant": variant,
    }
    return values("--set", assignments) | {x: given[x] for x in given if given[x] is not None}


def chosen_rows(where: list[str] | None) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {}
    for assignment in where or []:
        ((name, text),) = pairs("--where", [assignment]).items()
        cells.setdefault(name, []).append(text)
    return cells


def values(flag: str, assignments: list[str] | None) -> dict[str, Any]:
    return {name: _value(text) for name, text in pairs(flag, assignments).items()}


def pairs(flag: str, assignments: list[str] | None) -> dict[str, str]:
    found = {}
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {assignment!r}")
        found[name.strip()] = text.strip()
    return found


def _value(text: str) -> Any:
    """A number, a list with or without brackets, true or false; anything else stays text."""
    with_zeros = re.sub(r"(^|[-,(\[ ])\.(?=\d)", r"\g<1>0.", text)  # JSON does not take ".5".
    for candidate in (with_zeros, f"[{with_zeros.strip('()')}]"):
        try:
            return json.loads(candidate)
        except ValueError:
            continue
    return text
