"""How hot loops are compiled, and the loops that every game shares.

Numba's disk cache notices a change only in a kernel's own file. So a kernel calls no `rule` from
another file, but for the two here that only index.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable
from numba.typed import List

from gridmfg.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

_DRAWS_WORTH_A_KERNEL = 500


def kernel(function: F) -> F:
    """Compile on first use, and keep the result on disk."""
    return _compiled(function)


def summing_kernel(function: F) -> F:
    """A kernel that may reorder its sums, which lets them use vector instructions."""
    return _compiled(function, fastmath={"reassoc"})


def _compiled(function: F, **options: Any) -> F:
    decorate: Callable[[Any], Any] = numba.njit(cache=True, error_model="numpy", **options)
    compiled: F = decorate(function)
    return compiled


def rule(function: F) -> F:
    """A formula that runs as it is on arrays, and that kernels can call on numbers."""
    registered: F = register_jitable(forceinline=True, error_model="numpy")(function)
    return registered


@rule
def shared(values: Array, market: int, column: Any) -> Any:
    """From an array with a row for each market, or one row for all."""
    return values[min(market, len(values) - 1), column]


@rule
def write_row(rows: Array, row: int, values: tuple[float, ...]) -> None:
    """Eight times as fast in a kernel as assigning the tuple to the row."""
    for column, value in enumerate(values):
        rows[row, column] = value


@summing_kernel
def market_means(values: Array) -> Array:
    """(markets, agents) to (markets, 1)."""
    means = np.empty((len(values), 1))
    for market in range(len(values)):
        total = 0.0
        for agent in range(values.shape[1]):
            total += values[market, agent]
        means[market, 0] = total / values.shape[1]
    return means


def normal(rng: np.random.Generator, mean: float, std: float, shape: tuple[int, ...]) -> Array:
    """`rng.normal`. Numba draws the same stream faster, but takes longer to start."""
    if shape[0] * shape[1] < _DRAWS_WORTH_A_KERNEL:
        return rng.normal(mean, std, shape)
    draws = np.empty(shape)
    _fill_normal(_held(rng), mean, std, draws.reshape(-1))
    return draws


@lru_cache(maxsize=8)
@kernel
def _held(rng: np.random.Generator) -> Any:
    """A generator takes 8 µs to pass to a kernel, and a typed list that holds it under 2."""
    return List([rng])


@kernel
def _fill_normal(held: Any, mean: float, std: float, draws: Array) -> None:
    rng = held[0]
    for index in range(len(draws)):
        draws[index] = rng.normal(mean, std)
