"""What every game's ground truth provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from gridmfg.errors import NotConverged
from gridmfg.games.core.simulation import Crowd
from gridmfg.policies import AnyPolicy, Mixture, Policy
from gridmfg.support.arrays import Array

T = TypeVar("T")

TARGET_ERROR = 0.05
"""A sample grows, up to a limit, until a gap's standard error is below this share of it."""
BOUND_MARGIN = 4.0
"""All but a negligible share of actions are within this many standard deviations of the mean."""

GAPS = "exploitability", "regret", "social_gap"
FROM_THE_EQUILIBRIUM = "regret", "social_gap", "price_error"
FROM_THE_BEST_RESPONSE = "exploitability", "regret"
FROM_ITS_MARKET = "exploitability", "social_gap", "cost", "price_error"
"""The figures of a `Measurement` that rest on each. The last is the policy's own market."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An exact equilibrium or optimum. Where there is common noise, figures are expectations.

    Attributes:
        concept: What was solved for.
        policy: Observations (n, d) to actions (n, k), or (d,) to (k,).
        cost: One agent's total over an episode.
        social_cost: What the planner minimises, for each agent.
        price, mean_action: (steps,), or (steps, buses) on a grid. With several actions or choices,
            `mean_action` has a last axis of those.
        action_std: Likewise, the standard deviation of one agent's action.
        largest_action: A size that all but a negligible share of actions stay below.
    """

    concept: str
    policy: Policy
    cost: float
    social_cost: float
    price: Array
    mean_action: Array
    action_std: Array
    largest_action: float


class Estimate(NamedTuple):
    """A figure and its standard error, which is 0 if nothing was sampled."""

    value: float
    stderr: float = 0.0

    @classmethod
    def of(cls, samples: Array) -> Self:
        """The mean of independent samples. A lone sample is taken to be exact."""
        if len(samples) == 1:
            return cls(float(samples[0]))
        return cls(float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples))))


class Measurement(NamedTuple):
    """A policy's gaps before they are normalised, and the market that it brings about.

    A figure that is not known, or cannot be trusted, is None. Without a `cost`, the `price` does
    not count either.

    Attributes:
        exploitability, regret, social_gap: Not cut off at 0, so that `score` sees a policy that
            beats the best response.
        caveats: Why some figures cannot be trusted. Unless one of the first two is None, they
            are taken to be about all three gaps.
    """

    exploitability: Estimate | None
    regret: Estimate | None
    social_gap: Estimate | None
    cost: Estimate | None
    price: Array
    price_error: float | None
    caveats: tuple[str, ...] = ()

    def without(self, figures: Iterable[str], caveat: str | None) -> "Measurement":
        """If there is a `caveat`, these figures are taken out for it."""
        if not caveat:
            return self
        unknown: dict[str, Any] = dict.fromkeys(figures)
        return self._replace(**unknown, caveats=(*self.caveats, caveat))


def jackknifed(plays: list[T], figures_of: Callable[[list[T]], Sequence[float]]) -> list[Estimate]:
    """Figures of the pooled plays, with a bias and an error from leaving out one at a time."""
    pooled, count = np.array(figures_of(plays)), len(plays)
    if count == 1:
        return [Estimate(figure) for figure in pooled.tolist()]
    without_one = np.array([figures_of(plays[:at] + plays[at + 1 :]) for at in range(count)])
    return [Estimate.of(each) for each in (count * pooled - (count - 1) * without_one).T]


class Certificate(NamedTuple):
    """`gap` is the equilibrium's exploitability, by another route than the one that found it."""

    gap: float
    idle_gap: float
    tolerance: float = 1e-4
    floor: float = 1e-9

    @property
    def allowed(self) -> float:
        return self.tolerance * max(self.idle_gap, 0) + self.floor

    def caveat(self, advice: str) -> str | None:
        if self.gap <= self.allowed:
            return None
        return (
            f"the equilibrium is not certified: its exploitability is {self.gap:.2e}, against "
            f"{self.idle_gap:.2e} for the idle policy. {advice}"
        )


class Stacked(Sequence[Any]):
    """A clearing for each step, from one whose arrays are (markets, steps, ...).

    A solver that prices a whole day at once would spend most of its time on taking it apart.
    """

    def __init__(self, whole: Any) -> None:
        self.whole = whole

    def __len__(self) -> int:
        return int(self.whole.price.shape[1])

    def __getitem__(self, step: Any) -> Any:
        return self.whole._make(field[:, step].copy() for field in self.whole)


def stacked(clearings: Sequence[Any], field: str) -> Array:
    """(markets, steps, ...), from each step's array (markets, ...)."""
    if isinstance(clearings, Stacked):
        return np.asarray(getattr(clearings.whole, field))
    return np.array([getattr(each, field) for each in clearings]).swapaxes(0, 1)


class Response(Protocol):
    """A best response, or an average of them."""

    @property
    def policy(self) -> Policy: ...

    def blend(self, other: Self, share: float) -> Self:
        """The average that gives `other` the weight `share`."""
        ...


@dataclass(frozen=True, eq=False)
class PriceBelief:
    """The best response to believed prices. Where policies are not linear, beliefs are averaged."""

    price: Array
    respond: Callable[[Array], Policy]

    @cached_property
    def policy(self) -> Policy:
        return self.respond(self.price)

    def blend(self, other: "PriceBelief", share: float) -> "PriceBelief":
        return PriceBelief((1 - share) * self.price + share * other.price, self.respond)


class Baseline(ABC):
    """The exact answers for the one game that it is constructed from.

    Subclass it for a `Game` of your own, and give the class to `register`. If all of the game's
    noise comes at its start, `NodeBaseline` does most of the work.
    """

    tolerance = 1e-4
    """How far its best responses may be from the best, as a share of the idle policy's gap."""
    has_one_equilibrium = False
    """If that is not known, `score` says when a policy is another equilibrium."""
    players_model: Any = None
    """For N players, the matrices of a built-in game that is linear-quadratic."""

    def __init__(self, game: Any) -> None:
        self.game = game

    @abstractmethod
    def solve(self, concept: str) -> Solution:
        """The equilibrium for "nash", or the optimum of another of the game's `concepts`."""

    @abstractmethod
    def measure(self, population: Mixture, seed: int) -> Measurement:
        """The gaps when infinitely many agents play `population`. `seed` fixes any samples."""

    def measure_roughly(self, population: Mixture) -> Measurement:
        """For a learning curve: with fewer samples, where `measure` samples."""
        return self.measure(population, seed=0)

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        """For `compare`: what each step adds to the exploitability, and to the regret.

        A step's part is what is lost by following the policy for that step too, before turning to
        the best response. Each result is (steps,). Without this method, `compare` gives the rest.
        """
        raise NotImplementedError

    @abstractmethod
    def best_response(self, population: AnyPolicy, concept: str = "nash") -> Response:
        """What one agent does best to play when all others play `population`.

        It pays the marginal cost that `concept` counts. Raises if no policy on the observations is
        a best response.
        """

    @abstractmethod
    def crowd(self, population: Mixture) -> Crowd:
        """A new crowd that plays `population`, and sets the prices for a lone agent.

        It needs `reset(markets, rng)`, and `clear(step, market, rng)`, which returns what the
        game's own `clear` would for infinitely many agents.
        """

    def caveat(self) -> str | None:
        """Why the equilibrium is not certified. `gridmfg.solve` then raises `NotConverged`."""
        return None

    @cached_property
    def why_unsolved(self) -> str | None:
        """None if the equilibrium is found and certified.

        Otherwise `measure` may give any number for the figures that rest on it. They are not used.
        """
        try:
            self.solve("nash")
        except NotConverged as error:
            return str(error)
        return self.caveat()

    def summary(self, concept: str) -> dict[str, float | Array]:
        """A solution's further figures, for `gridmfg solve`: numbers, and arrays (steps,)."""
        return {}

    def usual_policy(self) -> Policy | None:
        """What a crowd plays by default, if that is not to come from `solve`."""
        return None


def action_size(mean_action: Array, action_std: Array) -> float:
    """A bound on actions that all but a negligible share of agents keep to."""
    return float((np.abs(mean_action) + BOUND_MARGIN * action_std).max())
