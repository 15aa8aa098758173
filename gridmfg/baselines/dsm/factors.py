"""Random factors of demand, drawn so that their heavy tails are in the sample.

A gap is a mean of squares, and a volatile factor's mean square comes from paths that plain
sampling next to never draws. So some paths are pushed upwards, and each path gets a weight that
undoes the push. This is importance sampling with a defensive mixture:

- Some paths follow the game's own law.
- The rest follow that law reweighted by a power of the factor. The result is again lognormal with
  jumps, with another drift and another rate of jumps. Powers 1 and 2 find what makes up the mean
  and the mean square. Other powers reach a few standard deviations out, where a trained network
  has seen little, and often loses most.
- A push ends at a random step, since a home's backlog remembers peaks that are long past.

A weight is the game's density over the mixture's. It is bounded, and stays so when it is
multiplied by the factor or by its square.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridmfg.games.dsm.game import DemandResponse
from gridmfg.support.arrays import Array
from gridmfg.support.draws import normal

UNPUSHED = 2
"""Paths that follow the game's law, for each path of any one push."""
MOST_JUMPS = 1e15
OWN_REACH = (2.5,)
COMMON_REACH = 2.0, 3.5, -2.5
"""How far pushes move a factor by the end of the episode, in standard deviations."""


class Law(NamedTuple):
    """Of a factor that starts at 1 and keeps that mean, with the game's parameters."""

    volatility: float
    jump_rate: float = 0.0
    jump_size: float = 0.0

    @classmethod
    def own(cls, game: DemandResponse) -> "Law":
        return cls(game.own_volatility, game.own_jump_rate, game.own_jump_size)

    def log_moment(self, power: Any) -> Any:
        """The mean of `factor ** power` after `t` days is `exp(log_moment(power) * t)`."""
        jumps = (1 + self.jump_size) ** power - 1 - power * self.jump_size
        return power * (power - 1) * self.volatility**2 / 2 + self.jump_rate * jumps

    def power_for(self, reach: float, days: float) -> float:
        """The power whose law is as far from the game's as a normal that is shifted by `reach`.

        The distance is the relative entropy. It is 0 for a factor that cannot get so far.
        """
        powers = np.sign(reach) * np.geomspace(0.01, 100, 200)
        with np.errstate(over="ignore", invalid="ignore"):
            moments = days * self.log_moment(powers)
            entropy = powers * np.gradient(moments, powers) - moments
        return float(next(iter(powers[entropy >= reach**2 / 2]), 0))


class Factors:
    """Independent paths, moved a step at a time. `value` and `weight` have the given shape.

    For any function `f` of a path so far, the mean of `weight * f` is the game's mean of `f`.
    """

    def __init__(
        self,
        game: DemandResponse,
        law: Law,
        reach: tuple[float, ...],
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> None:
        self._law, self._dt, self._step = law, game.dt, 0
        self._pushes = [1.0, 2.0, *(law.power_for(each, game.days) for each in reach)]
        powers = [*[0.0] * UNPUSHED, *self._pushes]
        self._share = 1 / len(powers)
        self._power = rng.choice(powers, shape)
        # Half of the pushes outlast the episode, whose end has the heaviest tail.
        self._last_push = 2 * game.steps
        self._push_ends = rng.integers(1, self._last_push + 1, shape)
        self._ended_density, self._log_value = np.zeros(shape), np.zeros(shape)
        self.value, self.weight = np.ones(shape), np.ones(shape)

    def move(self, rng: np.random.Generator) -> None:
        volatility, jump_rate, jump_size = self._law
        self._step += 1
        power, variance = self._power * (self._step <= self._push_ends), volatility**2 * self._dt
        self._log_value += normal(rng, -variance / 2, math.sqrt(variance), power.shape)
        self._log_value += variance * power
        if jump_rate:
            expected_jumps = jump_rate * self._dt * (1 + jump_size) ** power
            if expected_jumps.max() > MOST_JUMPS:
                raise OverflowError("the factor jumps too often")
            jumps = rng.poisson(expected_jumps)
            self._log_value += jumps * math.log1p(jump_size) - jump_rate * self._dt * jump_size
        self.value = np.exp(self._log_value)

        # Densities relative to the game's: of the pushes that end now, and of all that ended.
        days = self._step * self._dt
        ending = sum(
            np.exp(each * self._log_value - days * self._law.log_moment(each))
            for each in self._pushes
        ) * (self._share / self._last_push)
        self._ended_density += ending
        ongoing = (self._last_push - self._step) * ending
        self.weight = 1 / (UNPUSHED * self._share + self._ended_density + ongoing)

    def continue_with(self, rows: Array) -> None:
        """Keep these rows. One that is named twice becomes two paths with one past."""
        for name in ("value", "weight", "_power", "_push_ends", "_ended_density", "_log_value"):
            setattr(self, name, getattr(self, name)[rows])


def whole_paths(
    game: DemandResponse, law: Law, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Factors (steps, count) at every step with a decision, and the paths' weights (count,)."""
    factors = Factors(game, law, COMMON_REACH, (1, count), rng)
    values = [factors.value]
    for _ in range(game.steps - 1):
        factors.move(rng)
        values.append(factors.value)
    return np.concatenate(values), factors.weight[0]
