"""Exact solutions of any game."""

import math
import warnings
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

from gridmfg.baselines.admission import admitted
from gridmfg.baselines.base import Baseline, Solution
from gridmfg.baselines.overflow import check_finite, naming_overflow
from gridmfg.baselines.players import equilibrium
from gridmfg.baselines.players.model import LinearQuadratic
from gridmfg.baselines.players.profiles import checked_players
from gridmfg.errors import InputError, NotConverged
from gridmfg.games.base import AnyGame
from gridmfg.games.digest import digest_of_play
from gridmfg.games.parameterised import is_built_in
from gridmfg.games.registry import REGISTRY, as_game, nearest_task
from gridmfg.policies import AnyPolicy, Policy
from gridmfg.policies.tables import TablePolicy
from gridmfg.support import metering


def solve(game: AnyGame | str, concept: str = "nash", players: int | None = None) -> Solution:
    """The exact solution of the discrete-time game that the environments step.

    Args:
        game: A game or an id.
        concept: "nash" for the equilibrium, or another of `game.concepts` for an optimum.
        players: For the symmetric Markov-perfect equilibrium of this many, in place of infinitely
            many. The game must be linear-quadratic, with `public_means=True`. Their cartel's
            optimum is "planner" in EV charging, and "aggregator" in DSM.

    Raises:
        NotConverged: If no equilibrium is found, or it cannot be certified.
        InputError: If the exact actions pass `max_action`.

    Examples:
        >>> gridmfg.solve("PriceFormation-v0").price.shape
        (48,)
    """
    metering.count(metering.GIVEN_MODEL)
    if players is None:
        return checked_solution(as_game(game), concept)
    game = as_game(game)
    found = players_solution(game, checked_players(game, players), concept)
    if not getattr(game, "public_means", False):
        raise InputError(
            "N players' equilibrium depends on the means of their states, which this game does not "
            "show them: make it with public_means=True"
        )
    return found


def players_model_of(game: AnyGame) -> LinearQuadratic | None:
    return baseline_of(game).players_model if baseline_name(game) else None


def players_solution(game: AnyGame, players: int, concept: str) -> Solution:
    """Its policy is for the game with public means."""
    if (model := players_model_of(game)) is None:
        raise InputError(
            "this game has no known solution for N players: only PriceFormation-v0 without limits, "
            "EVCharging-v0, DSM-v0 and DSMPricing-v0 have. score with players still gives a bound"
        )
    with naming_overflow(game):
        return _within_the_box(game, equilibrium.solution(model, players, concept))


def checked_solution(game: AnyGame, concept: str) -> Solution:
    """`solve` for an environment's crowd, which does not count as a learner's use of the model."""
    game.check_concept(concept)
    with naming_overflow(game):
        if reason := baseline_of(game).why_unsolved:
            raise NotConverged(reason)
        found = baseline_of(game).solve(concept)
        check_finite(
            found.cost, found.social_cost, found.price, found.mean_action, found.action_std
        )
    return _within_the_box(game, found)


def best_response(game: AnyGame | str, policy: AnyPolicy) -> Policy:
    """What one agent does best to play when all others play `policy`.

    It never sees the future. In a built-in game it may pass `max_action`.

    Args:
        game: A game or an id.
        policy: Anything that `score` takes.

    Returns:
        A callable from observations (n, d) to actions (n, 1).

    Raises:
        InputError: If observations cannot determine it, as for a crowd in `DSM-v0` or
            `DSMPricing-v0` that is not affine. In `DSMConvex-v0` any crowd will do.

    Examples:
        >>> response = gridmfg.best_response("EVCharging-v0", lambda seen: 0 * seen[:, :1])
        >>> response([[0, 2, 2, 0.1, 0]]).shape
        (1, 1)
    """
    metering.count(metering.GIVEN_MODEL)
    game = as_game(game)
    population = admitted(game, policy)
    with naming_overflow(game):
        response = baseline_of(game).best_response(population).policy
        check_finite(response.coefficients if isinstance(response, TablePolicy) else 0)
    return response


def price_of_anarchy(game: AnyGame | str) -> float:
    """The equilibrium's social cost over the planner's; NaN unless that is positive.

    Examples:
        >>> round(gridmfg.price_of_anarchy("DSM-v0"), 3)
        1.019
    """
    least = solve(game, "planner").social_cost
    return solve(game).social_cost / least if least > 0 else math.nan


def _within_the_box(game: AnyGame, solution: Solution) -> Solution:
    """A learner keeps to the action space, so that must hold the answer."""
    if solution.largest_action > game.max_action:
        raise InputError(
            f"the exact actions reach {solution.largest_action:.3g}, so a learner that keeps to "
            f"max_action={game.max_action:g} cannot play them: raise max_action"
        )
    return solution


def warn_of(caveats: tuple[str, ...]) -> None:
    """The warnings point at the line that called the public function."""
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=3)


def baseline_of(game: AnyGame) -> Baseline:
    """The game's ground truth, made once for each set of parameters."""
    return cached_baseline(game, digest_of_rules(game))


def digest_of_rules(game: AnyGame) -> bytes | None:
    """A user's rules may also read a global or a file, so they are known by what they do."""
    return None if is_built_in(game) else digest_of_play(game)


@lru_cache(maxsize=16)
def cached_baseline(game: AnyGame, digest: bytes | None) -> Baseline:
    """`digest` only tells the cache's entries apart."""
    named = baseline_name(game)
    if named is None:
        raise InputError(
            f"no baseline is registered for {type(game).__name__}: "
            "give one as gridmfg.register(id, rules, baseline=...)"
        )
    with naming_overflow(game):
        baseline: Baseline = (resolve_name(named) if isinstance(named, str) else named)(game)
    return baseline


def baseline_name(game: AnyGame) -> Any:
    """What makes the game's baseline, or its `module:name`. None if it has none."""
    task = nearest_task(game)
    return (task and REGISTRY[task].baseline) or game.default_baseline
