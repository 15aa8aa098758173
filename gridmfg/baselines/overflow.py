"""An overflow never passes for a result: it becomes an error that names the parameter."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from gridmfg.errors import InputError
from gridmfg.games import registry
from gridmfg.games.base import AnyGame


def check_finite(*figures: ArrayLike) -> None:
    if not all(np.isfinite(figure).all() for figure in figures):
        raise OverflowError


@contextmanager
def naming_overflow(game: AnyGame) -> Iterator[None]:
    """NumPy's warnings are held back, so results must go through `check_finite`."""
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
