"""The one place where actions are checked."""

from typing import Any

import numpy as np

from gridmfg.errors import InputError
from gridmfg.support.arrays import Array
from gridmfg.support.kernels import kernel


class Boxed(np.ndarray[Any, Any]):
    """Actions that every game cuts at its `max_action`, even one that cuts no others.

    The first file formats hold policies that counted on that cut. A file does not name its game,
    so the mark travels with the actions to where they are played.
    """


def limit_on(game: Any, actions: object) -> float:
    """The size at which the game cuts these actions; infinite if it does not."""
    return float(game.max_action if isinstance(actions, Boxed) else game._action_limit)


def as_taken(game: Any, actions: Array) -> Array:
    """A copy of actions of any shape, cut if the game cuts them."""
    return checked_actions(actions, actions.shape, limit_on(game, actions))


def checked_actions(
    actions: object, shape: tuple[int, ...], limit: float, name: str = "the action"
) -> Array:
    """A float64 copy of `actions`, cut at `limit`. What is then not finite raises."""
    try:
        array = np.asarray(actions)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of shape {shape}: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real numbers of shape {shape}, not {actions!r:.60}")
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but must have shape {shape}")
    if array.dtype.char not in "fd" or not array.dtype.isnative:
        array = array.astype(np.float64)

    clipped = np.empty(shape)
    if not _clip(array, limit, clipped):
        at = tuple(np.argwhere(np.isnan(array) | np.isinf(clipped))[0])
        place = f" in row {at[0]}" if shape[:-1] > (1,) else ""
        raise InputError(f"{name} is {'NaN' if np.isnan(array[at]) else 'infinite'}{place}")
    return clipped


def axis_of_actions(count: int) -> tuple[int, ...]:
    """Rules and players have an axis for the actions only if there are several."""
    return (count,) if count > 1 else ()


@kernel
def _clip(actions: Array, bound: float, clipped: Array) -> bool:
    """Returns whether all are finite then."""
    given, out, are_finite = actions.ravel(), clipped.ravel(), True
    for row in range(len(given)):
        action = float(given[row])
        out[row] = min(max(action, -bound), bound)
        are_finite &= (action == action) & (abs(out[row]) < np.inf)
    return are_finite
