"""A game's baseline, which is made once, and its solutions, which are checked."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridmfg.baselines.core.base import Baseline, Solution
from gridmfg.errors import InputError, NotConverged
from gridmfg.games import registry
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.parameters import is_built_in
from gridmfg.games.core.random_play import digest_of_play
from gridmfg.games.registry import REGISTRY, nearest_task
from gridmfg.policies import AnyPolicy
from gridmfg.support.arrays import check_finite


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
    return within_the_box(game, found)


def equilibrium_policy(game: AnyGame, concept: str) -> AnyPolicy:
    """What a lone agent's crowd plays, unless the user says otherwise."""
    return baseline_of(game).usual_policy() or checked_solution(game, concept).policy


def within_the_box(game: AnyGame, solution: Solution) -> Solution:
    """A learner keeps to the action space, so that must hold the answer."""
    if solution.largest_action > game.max_action:
        raise InputError(
            f"the exact actions reach {solution.largest_action:.3g}, so a learner that keeps to "
            f"max_action={game.max_action:g} cannot play them: raise max_action"
        )
    return solution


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


@contextmanager
def naming_overflow(game: AnyGame) -> Iterator[None]:
    """An overflow becomes an error that names the parameter.

    NumPy's warnings are held back, so results must go through `check_finite`.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except OverflowError as error:
        raise InputError(
            f"the figures overflow with {_suspects(game)}: check the size and the unit "
            "(a share is 0.56, not 56)"
        ) from error


def _suspects(game: AnyGame) -> str:
    """The parameters that are furthest from the task's own, by ratio."""
    task, values = registry.nearest_task(game), game.parameters()
    values.pop("max_action", None)  # It grows with the parameter that is at fault.
    usual = {} if task is None else registry.game(task).parameters()
    distances = {
        name: abs(math.log(_size(value) / _size(usual[name])))
        for name, value in values.items()
        if name in usual and value != usual[name] and not isinstance(value, str | dict)
    }
    if not distances:
        return "this game and policy"
    furthest = max(distances.values())
    names = [name for name, distance in distances.items() if distance >= furthest / 4]
    return " and ".join(
        f"{name}={values[name]:g}" if np.isscalar(values[name]) else name
        for name in sorted(names, key=distances.__getitem__, reverse=True)
    )


def _size(value: ArrayLike) -> float:
    """A parameter that is 0 counts as small, but not as infinitely so."""
    return float(np.clip(np.abs(np.asarray(value, float)).max() or 0.01, 1e-150, 1e150))
