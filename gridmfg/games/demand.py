"""Any game on the user's own demand."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from gridmfg.errors import InputError
from gridmfg.games.base import AnyGame
from gridmfg.support.validation import as_series

READING_KEYS = ("column", "where", "read")
"""The parameters that say how a file of demand is read."""
FILE_KEYS = ("demand", "profiles", "grid", "types")
"""The parameters that may name a file."""


def game_with_demand(rules: type[AnyGame], parameters: Mapping[str, Any]) -> AnyGame:
    """The game of these `parameters`, among which `demand` and `profiles` may be files."""
    own, names = dict(parameters), rules.parameter_names()
    reading = {key: own.pop(key, None) for key in READING_KEYS if key not in names}
    if "profiles" in names and "profiles" not in own and _is_path(own.get("demand")):
        own["profiles"] = own.pop("demand")  # A game of many days takes each day of the file.
    if "profiles" in names and _is_path(own.get("profiles")):
        from gridmfg.data.days import read_days

        own["profiles"] = read_days(own["profiles"], **_options(24, **reading))
    elif any(x not in (None, {}) for x in reading.values()) and not _is_path(own.get("demand")):
        raise InputError("column, where and read say how to read a file, but demand names none")

    demand = own.pop("demand", None)
    if demand is not None and not _is_path(demand) and "demand" in names:
        own["demand"], demand = demand, None
    game = rules.from_parameters(own, also=("demand", *READING_KEYS))
    if demand is None:
        return game

    if _is_path(demand):
        from gridmfg.data.profile import read_profile

        demand = read_profile(demand, **_options(game.steps_a_day, **reading))
    try:
        day = as_series(demand)
    except ValueError as error:
        raise InputError(f"demand {error}") from None
    derived = game.parameters_for_demand(day)
    for name in derived.keys() & own.keys():
        raise InputError(f"demand sets {name}: give one or the other")
    return rules.from_parameters(own | derived)


def names_a_file(parameter: tuple[str, Any]) -> bool:
    """From a name and its value. What others stored must not make us read a file."""
    name, value = parameter
    return name in READING_KEYS or (name in FILE_KEYS and _is_path(value))


def _is_path(value: object) -> bool:
    return isinstance(value, str | PathLike)


def _options(steps: int, column: Any = None, where: Any = None, read: Any = None) -> dict[str, Any]:
    if not isinstance(read, Mapping | None):
        raise InputError(f"read must be a dict of read_profile's options, not {read!r:.40}")
    if where and "where" in (read or {}):
        raise InputError("where is given twice, by itself and in read: keep one")
    return {"column": column, "where": where, "steps": steps, **(read or {})}
