"""An agent and its wrappers as one policy."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridmfg.errors import InputError
from gridmfg.policies.base import PurePolicy, Recurrent, checked_step, owner_of
from gridmfg.policies.spaces import Spaces
from gridmfg.policies.stages import Stage
from gridmfg.support.arrays import Array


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
        """Observations (n, d) to actions (n, 1), or (d,) to (1,). Only if it has no memory."""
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
    """A function on NumPy arrays: a policy, or if `remembers` is not 0 a `Recurrent`'s step."""

    function: Callable[..., Any]
    remembers: int

    @property
    def size(self) -> int:
        return self.remembers

    def __call__(self, values: Any, memory: Any, xp: ModuleType) -> tuple[Any, Any]:
        if self.remembers:
            actions, memory = checked_step(self.function, values, memory)
        else:
            actions = self.function(values)
        return np.asanyarray(actions), memory
