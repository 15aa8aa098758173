"""How hot loops are compiled, and the loops that every game shares.

Numba's disk cache notices a change only in a kernel's own file. So a kernel calls no `rule` from
another file, but for those here that only index.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime.nrt import rtsys
from numba.extending import overload, register_jitable

from gridmfg.support.arrays import Array
from gridmfg.support.progress import working

logger = logging.getLogger("gridmfg")

IS_COMPILING = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
"""For a debugger, `NUMBA_DISABLE_JIT=1` leaves every kernel a plain function."""

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile on first use, and keep the result on disk. `options` are Numba's."""
    compiled: Any = numba.njit(error_model="numpy", **options)(function)
    if IS_COMPILING:
        compiler = compiled._compiler  # Numba calls it only for a kernel that is not on disk.
        compiler.compile = working("compiling the game's loops")(compiler.compile)
        try:  # `cache=True` sets the same attribute, to Numba's own class.
            compiled._cache = _OptionalCache(function)  # type: ignore[no-untyped-call]
        except RuntimeError as error:  # A read-only install with no home folder.
            logger.info("each process compiles %s for itself: %s", function.__name__, error)
    return cast(F, compiled)


def summing_kernel(function: F) -> F:
    """A kernel that may reorder its sums, which lets them use vector instructions."""
    return kernel(function, fastmath={"reassoc"})


def fusing_kernel(function: F) -> F:
    """A kernel that may round a product and a sum once, as one instruction."""
    return kernel(function, fastmath={"contract"})


class _OptionalCache(FunctionCache):
    """Numba's disk cache, except that a full disk or a damaged file only means compiling again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports its whole compiler, which is a third of a new process's
        # wait. Compiled code needs only the runtime that counts references to arrays.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception as error:  # Unpickling can raise anything.
            logger.info("%s is damaged: %r", self, error)
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]
        except Exception as error:  # It also reads the index, which may be damaged.
            logger.info("%s cannot be written: %r", self, error)


def rule(function: F) -> F:
    """A formula that runs as it is on arrays, and that kernels can call on numbers."""
    registered: F = register_jitable(forceinline=True, error_model="numpy")(function)
    return registered


def namespace_of(values: Any) -> Any:
    """The array library of `values`, so that a `rule` need not name one. For a number, NumPy."""
    return np if isinstance(values, np.ndarray | float | int) else values.__array_namespace__()


overload(namespace_of, inline="always")(lambda values: lambda values: np)


@rule
def shared(values: Array, market: int, column: Any) -> Any:
    """A market's entry, from an array with a row for each market or one row for all."""
    return values[min(market, len(values) - 1), column]


@rule
def write_from(flat: Array, start: Any, values: tuple[float, ...]) -> None:
    """Copy `values` into `flat`. In a kernel this is many times as fast as assigning a slice."""
    for offset, value in enumerate(values):
        flat[np.uintp(start + offset)] = value


@summing_kernel
def market_means(values: Array) -> Array:
    """The mean (markets, 1) of `values` (markets, agents) in each market."""
    means = np.empty((len(values), 1))
    for market in range(len(values)):
        total = 0.0
        for agent in range(values.shape[1]):
            total += values[market, agent]
        means[market, 0] = total / values.shape[1]
    return means
