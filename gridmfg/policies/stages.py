"""An agent and its wrappers as one pipeline of stages: frozen, and for many agents at once.

A stage maps values (n, ...) to new ones. Its formula is written once for two array libraries:
`xp` is NumPy when a policy is played, and torch when it is traced for export. A wrapper's own
function may make a dictionary of such values, which only another such function or an agent takes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from itertools import zip_longest
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from gridmfg.errors import InputError
from gridmfg.policies.base import PurePolicy, Recurrent, checked_step, owner_of
from gridmfg.policies.spaces import Spaces
from gridmfg.support.arrays import Array


def by_key(function: Callable[..., Any], values: Any, *others: Any) -> Any:
    """`function` of arrays, or of each entry of the dictionaries that a wrapper has made."""
    if not isinstance(values, Mapping):
        return function(values, *others)
    return {key: by_key(function, values[key], *(x[key] for x in others)) for key in values}


def arrays_in(values: Any) -> list[Array]:
    found: list[Array] = []
    by_key(lambda each: found.append(np.asarray(each)), values)
    return found


def rows_of(values: Any, rows: Any) -> Any:
    return by_key(lambda each: each[rows], values)


def stacked(rows: list[Any]) -> Any:
    return by_key(lambda *each: np.array(each), *rows)


def are_same(first: Any, second: Any, compare: Callable[..., Any] = np.array_equal) -> bool:
    pairs = zip_longest(arrays_in(first), arrays_in(second))
    return all(np.shape(x) == np.shape(y) and compare(x, y) for x, y in pairs)


class Stage(ABC):
    size: int = 0
    """How many numbers it remembers for each agent."""

    @abstractmethod
    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        """The new values, and the next memory (n, size)."""


class Change(NamedTuple):
    """What one wrapper does. `unused_statistics` marks a normaliser that has seen no step."""

    observation: tuple[Stage, ...] = ()
    action: tuple[Stage, ...] = ()
    unused_statistics: bool = False


@dataclass(frozen=True, eq=False)
class Affine(Stage):
    """`slope * values + intercept`, computed in float64 as normalising wrappers do."""

    slope: Array
    intercept: Array

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        scaled = xp.asarray(self.slope) * _as(values, "float64", xp) + xp.asarray(self.intercept)
        return _as(scaled, "float32", xp), memory

    def of(self, values: Array) -> Array:
        return np.asarray(self(values, None, np)[0])


@dataclass(frozen=True, eq=False)
class Clip(Stage):
    low: Array
    high: Array

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        return xp.minimum(xp.maximum(values, xp.asarray(self.low)), xp.asarray(self.high)), memory


@dataclass(frozen=True, eq=False)
class Reshape(Stage):
    """`shape` is that of one agent's values."""

    shape: tuple[int, ...]

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        return values.reshape(-1, *self.shape), memory


@dataclass(frozen=True, eq=False)
class Lookup(Stage):
    """A discrete choice picks a row of `table` (choices, k). Choices count from `first`.

    If it goes `by_column`, each of the k actions has a choice of its own.
    """

    table: Array
    first: int
    by_column: bool = False

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        columns = self.table.shape[-1] if self.by_column else 1
        if xp is np:
            self._check(np.asarray(values), columns)
        rows = _as(values, "int64", xp).reshape(-1, columns) - self.first
        table = xp.asarray(self.table)
        return table[rows, xp.arange(columns)] if columns > 1 else table[rows[:, 0]], memory

    def _check(self, choices: Array, columns: int) -> None:
        last = self.first + len(self.table) - 1
        wrong = (choices != np.rint(choices)) | (choices < self.first) | (choices > last)
        if wrong.any() or choices.size != len(choices) * columns:
            given = choices[wrong][0] if wrong.any() else f"an array of shape {choices.shape}"
            raise InputError(
                f"the agent's actions are discrete, so each row and action must get one whole "
                f"number from {self.first} to {last}, not {given}"
            )


@dataclass(frozen=True, eq=False)
class Frames(Stage):
    """The last `count` observations (n, count, *shape), oldest first; or only the oldest.

    `padding` stands for the frames before the episode. If it is None, the first observation does.
    The memory is the earlier frames, then a flag that is 1 once the episode has begun.
    """

    shape: tuple[int, ...]
    count: int
    padding: Array | None
    only_oldest: bool = False

    @property
    def size(self) -> int:  # type: ignore[override]
        return (self.count - 1) * int(np.prod(self.shape)) + 1

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        width = int(np.prod(self.shape))
        now, begun = _as(values, "float32", xp).reshape(-1, width), memory[:, -1:]
        padding = now if self.padding is None else xp.asarray(self.padding.ravel())
        frames = [
            xp.where(begun > 0, memory[:, at * width : (at + 1) * width], padding)
            for at in range(self.count - 1)
        ] + [now]
        later = xp.concat([*frames[1:], xp.ones_like(begun)], axis=1)
        if self.only_oldest:
            return frames[0].reshape(-1, *self.shape), later
        return xp.concat(frames, axis=1).reshape(-1, self.count, *self.shape), later


@dataclass(frozen=True, eq=False)
class StepCount(Stage):
    """Append the number of steps taken, over `divisor`, to the flattened observation."""

    width: int
    divisor: float

    size = 1

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        flat = values.reshape(-1, self.width)
        return xp.concat([flat, memory / self.divisor], axis=1), memory + 1


@dataclass(frozen=True, eq=False)
class Function(Stage):
    """A wrapper's own function. It takes a whole batch if `batched`, else one agent's values."""

    name: str
    function: Callable[[Any], Any]
    batched: bool

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        if xp is not np:
            traced = self.function(by_key(lambda each: _AsNumpy(each, xp), values))
            return by_key(lambda each: each.tensor, traced), memory
        values = by_key(np.asarray, values)
        if self.batched:
            return self._of(values), memory
        count = len(arrays_in(values)[0])
        at_once = self._at_once(values, count)
        return self._row_by_row(values, range(count)) if at_once is None else at_once, memory

    def _of(self, values: Any) -> Any:
        """On a copy, which the function may change."""
        return by_key(np.array, self.function(by_key(copy, values)))

    def _row_by_row(self, values: Any, rows: Iterable[int]) -> Any:
        return stacked([self._of(rows_of(values, row)) for row in rows])

    def _at_once(self, values: Any, count: int) -> Any:
        """Most such functions broadcast, which is far faster. Some rows check that this does."""
        rows = np.linspace(0, count - 1, 8).astype(np.intp)
        expected = self._row_by_row(values, rows)
        try:
            found = self._of(values)
        except Exception:  # It was written for one agent, and need not take a batch.
            return None
        fits = all(each.shape[:1] == (count,) for each in arrays_in(found))
        return found if fits and are_same(rows_of(found, rows), expected) else None


class _AsNumpy(NDArrayOperatorsMixin):
    """A tensor that takes NumPy's functions, so that `np.clip(x, -10, 10)` can be traced."""

    def __init__(self, tensor: Any, torch: ModuleType) -> None:
        self.tensor, self.torch = tensor, torch

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        return self.__array_function__(ufunc, (), inputs, options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> "_AsNumpy":
        tensors = [
            each.tensor if isinstance(each, _AsNumpy) else self.torch.tensor(each).to(self.tensor)
            for each in args
        ]
        name = "pow" if func is np.power else func.__name__
        return _AsNumpy(getattr(self.torch, name)(*tensors, **kwargs), self.torch)

    def __getitem__(self, index: Any) -> "_AsNumpy":
        return _AsNumpy(self.tensor[index], self.torch)

    def astype(self, dtype: Any) -> "_AsNumpy":
        return _AsNumpy(_as(self.tensor, np.dtype(dtype).name, self.torch), self.torch)


def _as(values: Any, dtype: str, xp: ModuleType) -> Any:
    return np.asarray(values, dtype) if xp is np else values.to(getattr(xp, dtype))


@dataclass(frozen=True, eq=False, repr=False)
class Pipeline:
    """Stages in the order in which they run: observation wrappers, the agent, action wrappers.

    Attributes:
        width: Of the observations that it takes, if that is known.
        expects: The spaces that it was made for, if it is not known which game they came from.
        doubts: Why it may not act as the agent did in training, so that no scorer takes it.
        gamma: The discount factor that the agent trained with, where that is known.
    """

    stages: tuple[Stage, ...]
    width: int | None = None
    expects: Spaces | None = None
    doubts: tuple[str, ...] = ()
    gamma: float = 1.0

    @property
    def size(self) -> int:
        return sum(stage.size for stage in self.stages)

    def as_policy(self) -> PurePolicy:
        return Recurrent(self.step, self.size) if self.size else self

    def __call__(self, observations: ArrayLike, /) -> Any:
        """Observations (n, d) to actions (n, k), or (d,) to (k,). Only if it has no memory."""
        seen = np.asarray(observations)
        batch = np.atleast_2d(seen)
        actions = self.step(batch, np.empty((len(batch), 0), np.float32))[0]
        return actions[0] if seen.ndim == 1 else actions

    def step(self, observations: Array, memory: Array) -> tuple[Any, Array]:
        seen = np.asarray(observations)
        if self.width is not None and seen.shape[1:] != (self.width,):
            raise InputError(f"observations must have shape (n, {self.width}), not {seen.shape}")
        return self.run(seen, np.asarray(memory), np)

    def run(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        """Each stage has its own columns of the memory (n, size)."""
        kept, start = [], 0
        for stage in self.stages:
            values, own = stage(values, memory[:, start : start + stage.size], xp)
            if stage.size:
                kept.append(own)
                start += stage.size
        if len(kept) > 1:
            return values, xp.concat(kept, axis=1)
        return values, kept[0] if kept else memory

    def __repr__(self) -> str:
        return f"Pipeline({', '.join(type(stage).__name__ for stage in self.stages)})"


def pipeline_of(policy: PurePolicy) -> Pipeline | None:
    """The pipeline behind what `Pipeline.as_policy` returned; None for any other policy."""
    found = owner_of(policy)
    return found if isinstance(found, Pipeline) else None


@dataclass(frozen=True, eq=False)
class CodeAgent(Stage):
    """A function on NumPy arrays: a policy, or if `size` is not 0 a `Recurrent`'s step."""

    function: Callable[..., Any]
    size: int

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        if self.size:
            actions, memory = checked_step(self.function, values, memory)
        else:
            actions = self.function(values)
        return np.asanyarray(actions), memory
