"""What every game's ground truth provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from gridmfg.arrays import Array
from gridmfg.games.simulation import Crowd
from gridmfg.policies import Mixture, Policy

BOUND_MARGIN = 4.0
"""`max_action` matters if it is within this many standard deviations of the mean action."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An exact equilibrium or optimum. Where there is common noise, figures are expectations.

    Attributes:
        concept: What was solved for.
        policy: Observations (n, d) to actions (n, 1), or (d,) to (1,).
        cost: One agent's total over an episode.
        social_cost: What the planner minimises, for each agent.
        price: (steps,)
        mean_action: (steps,)
        action_std: (steps,), the standard deviation of one agent's action.
    """

    concept: str
    policy: Policy
    cost: float
    social_cost: float
    price: Array
    mean_action: Array
    action_std: Array


class Estimate(NamedTuple):
    value: float
    stderr: float = 0.0

    @classmethod
    def of(cls, samples: Array) -> Self:
        """The mean of independent samples. A lone sample is taken to be exact."""
        if len(samples) == 1:
            return cls(float(samples[0]))
        return cls(float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples))))


class Measurement(NamedTuple):
    """A policy's gaps before they are normalised, and the market that it brings about."""

    exploitability: Estimate
    regret: Estimate
    social_gap: Estimate
    cost: Estimate
    price: Array
    price_error: float


class Response(Protocol):
    """A best response, or an average of them."""

    def __call__(self, observations: Array, /) -> Array: ...

    def blend(self, other: Self, share: float) -> Self:
        """A policy that moves prices as if `share` of the agents had switched to `other`."""
        ...


class Baseline(ABC):
    """Ground truth for the one game that it is constructed from."""

    @abstractmethod
    def solve(self, concept: str) -> Solution: ...

    @abstractmethod
    def measure(self, population: Mixture, seed: int) -> Measurement: ...

    @abstractmethod
    def best_response(self, population: Any) -> Response:
        """What one agent does best to play when all others play a `Response`, or are `idle`."""

    @abstractmethod
    def crowd(self, population: Mixture) -> Crowd:
        """A new crowd that plays `population`."""


def action_size(mean_action: Array, action_std: Array) -> float:
    """A bound on actions that all but a negligible share of agents keep to."""
    return float((np.abs(mean_action) + BOUND_MARGIN * action_std).max())
