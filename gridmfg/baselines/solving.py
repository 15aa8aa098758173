"""Exact solutions of any game."""

import math
import warnings
from functools import lru_cache
from pkgutil import resolve_name

from gridmfg.baselines.base import Baseline, Solution, action_size
from gridmfg.errors import InputError
from gridmfg.games.base import AnyGame
from gridmfg.games.registry import REGISTRY, as_game


def solve(game: AnyGame | str, concept: str = "nash") -> Solution:
    """The exact solution of the discrete-time game that the environments step.

    Args:
        game: A game or an id.
        concept: "nash" for the equilibrium, or another of `game.concepts` for an optimum.
    """
    game = as_game(game)
    game.check_concept(concept)
    solution = baseline_of(game).solve(concept)
    warn_if_clipped(game, solution)
    return solution


def price_of_anarchy(game: AnyGame | str) -> float:
    """The equilibrium's social cost over the planner's; NaN unless that is positive."""
    least = solve(game, "planner").social_cost
    return solve(game).social_cost / least if least > 0 else math.nan


def warn_if_clipped(game: AnyGame, solution: Solution) -> None:
    size = action_size(solution.mean_action, solution.action_std)
    if size > game.max_action:
        warnings.warn(
            f"the exact actions reach {size:.3g}, but environments clip them at "
            f"max_action={game.max_action:g}, so the solution and the gaps are those of the game "
            "without that bound: raise max_action",
            stacklevel=3,
        )


@lru_cache(maxsize=16)
def baseline_of(game: AnyGame) -> Baseline:
    """The game's ground truth, made once for each set of parameters."""
    rules = f"{type(game).__module__}:{type(game).__name__}"
    for entry in REGISTRY.values():
        if entry.rules == rules:
            baseline: Baseline = resolve_name(entry.baseline)(game)
            return baseline
    raise InputError(f"no baseline is registered for {rules}")
