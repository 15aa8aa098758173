"""Exact solutions of any game."""

import math
import warnings
from functools import lru_cache
from pkgutil import resolve_name

from gridmfg.baselines.base import Baseline, Solution
from gridmfg.errors import InputError
from gridmfg.games.base import AnyGame
from gridmfg.games.registry import REGISTRY, as_game, nearest_task


def solve(game: AnyGame | str, concept: str = "nash") -> Solution:
    """The exact solution of the discrete-time game that the environments step.

    Args:
        game: A game or an id.
        concept: "nash" for the equilibrium, or another of `game.concepts` for an optimum.
    """
    game = as_game(game)
    game.check_concept(concept)
    solution = baseline_of(game).solve(concept)
    warn_of_limits(game, solution)
    return solution


def price_of_anarchy(game: AnyGame | str) -> float:
    """The equilibrium's social cost over the planner's; NaN unless that is positive."""
    least = solve(game, "planner").social_cost
    return solve(game).social_cost / least if least > 0 else math.nan


def warn_of_limits(game: AnyGame, solution: Solution) -> None:
    if caveat := baseline_of(game).caveat():
        warnings.warn(caveat, stacklevel=3)
    size = solution.largest_action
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
    task = nearest_task(game)
    if task is None:
        raise InputError(f"no baseline is registered for {type(game).__name__}")
    baseline: Baseline = resolve_name(REGISTRY[task].baseline)(game)
    return baseline
