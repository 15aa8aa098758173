"""Every id, with where its rules and its baseline live. A new game adds an entry here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from gridmfg.errors import InputError, unknown

if TYPE_CHECKING:
    from gridmfg.games.base import AnyGame

NAMESPACE = "gridmfg"


@dataclass(frozen=True)
class Registration:
    """Classes are named as `module:name`, so that nothing loads before it is used."""

    rules: str
    baseline: str
    parameters: Mapping[str, Any] = field(default_factory=dict)


_DSM = "gridmfg.games.dsm:DemandResponse", "gridmfg.baselines.dsm.baseline:DemandResponseBaseline"

REGISTRY = {
    "PriceFormation-v0": Registration(
        "gridmfg.games.price_formation:PriceFormation",
        "gridmfg.baselines.price_formation.baseline:PriceFormationBaseline",
    ),
    "DSM-v0": Registration(*_DSM),
    "DSMPricing-v0": Registration(*_DSM, {"penalty_intercept": 0.0, "penalty_slope": 0.0}),
}


def tasks() -> list[str]:
    """The ids of the benchmark tasks."""
    return list(REGISTRY)


def task_id(name: str) -> str:
    """The registered id that `name` gives, with or without Gymnasium's `gridmfg/`."""
    task = str(name).removeprefix(f"{NAMESPACE}/")
    if task not in REGISTRY:
        raise unknown("id", task, REGISTRY)
    return task


def game(task: str, /, **parameters: Any) -> Any:
    """The frozen, validated game of this id. Each game's page lists its `parameters`.

    Every game also takes `demand`, a mean day or a file that holds a time series. A file is read
    by `read_profile`, with `column` and with a dict `read` of its other options.
    """
    from gridmfg.games.demand import game_with_demand

    entry = REGISTRY[task_id(task)]
    return game_with_demand(resolve_name(entry.rules), {**entry.parameters, **parameters})


def as_game(game_or_id: "AnyGame | str") -> "AnyGame":
    from gridmfg.games.base import Game

    made = game(game_or_id) if isinstance(game_or_id, str) else game_or_id
    if not isinstance(made, Game):
        raise InputError(f"expected an id or a game from gridmfg.game(), not {type(made).__name__}")
    return made
