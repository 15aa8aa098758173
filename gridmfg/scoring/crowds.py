"""Samples of a policy's crowd and of the equilibrium's, under common random numbers.

Each sample stands in an infinite crowd of its own policy, which sets the prices. So the sample's
own noise never feeds back. Both samples start alike and meet the same noise, so two policies that
act alike are at a distance of exactly 0, whatever the sample's size.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gridmfg.baselines.core.base import Baseline
from gridmfg.games.core.game import AnyGame, Clearing
from gridmfg.games.core.pure import PureGame
from gridmfg.games.core.simulation import Crowd, Simulation
from gridmfg.policies import Mixture, Players
from gridmfg.support.arrays import Array
from gridmfg.support.progress import working

QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
KEPT_AGENTS = 256
"""Whose steps go into a comparison's table."""


class SampleSize(NamedTuple):
    markets: int
    in_zone: int
    zones: int

    @classmethod
    def of(cls, game: AnyGame, agents: int | None, markets: int | None) -> "SampleSize":
        """What is not given is chosen. Common noise needs many markets, with fewer agents each."""
        zones, has_noise = game.price_zones, game.has_common_noise
        in_zone = -(-agents // zones) if agents else max(16, (256 if has_noise else 1024) // zones)
        usual = int(np.clip(32_768 // (in_zone * zones), 8, 128 if has_noise else 8))
        return cls(markets or usual, in_zone, zones)


class Crowds(NamedTuple):
    """What the two samples show.

    Attributes:
        distance, stderr: (steps, states), the Wasserstein distance W1 and its standard error.
        bands: (steps, 2, quantiles, states), of the policy's crowd and then the equilibrium's.
        observations, actions: (steps, kept agents, ...), of some who play the policy.
        carried_out: Their actions within their own limits, such as a full battery.
    """

    distance: Array
    stderr: Array
    bands: Array
    observations: Array
    actions: Array
    carried_out: Array


@working("sampling the two crowds")
def sampled_crowds(
    baseline: Baseline, learned: Mixture, exact: Mixture, size: SampleSize, seed: int, steps: int
) -> Crowds:
    """Over the episode's last `steps`."""
    game, rows = baseline.game, int(np.prod(size))
    columns = [game.observation_names.index(name) for name in game.state_names]
    kept = np.sort(np.random.default_rng(seed).permutation(rows)[:KEPT_AGENTS])
    episodes = (_episode(baseline, population, size, seed) for population in (learned, exact))
    # Rules that draw as they like may have common noise without declaring it.
    by_step, markets_differ = [], game.has_common_noise or not isinstance(game, PureGame)
    for step, ((seen, *actions), (seen_in_equilibrium, *_)) in enumerate(
        zip(*episodes, strict=True)
    ):
        if step >= game.steps - steps:
            # (2 crowds, states, markets, zones, agents in a zone), as sorting is fastest last.
            states = np.stack([seen.T[columns], seen_in_equilibrium.T[columns]])
            states = states.reshape(2, len(columns), *size).swapaxes(-1, -2).copy()
            distances = _distances(states, markets_differ)
            by_step.append((*distances, _bands(states), *(x[kept] for x in (seen, *actions))))
    return Crowds(*map(np.array, zip(*by_step, strict=True)))


def _episode(
    baseline: Baseline, population: Mixture, size: SampleSize, seed: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Each step's observations (rows, d), and its actions (rows, k) as asked and as carried out."""
    game, (markets, in_zone, zones) = baseline.game, size
    try:
        crowd = _OwnNoise(baseline.crowd(population), np.random.default_rng([seed, 1]))
    except NotImplementedError:  # A user's baseline may have none. The sample then sets its prices.
        crowd = None
    simulation = Simulation(game, markets, in_zone * zones, crowd=crowd)
    # Each zone holds a mixture's policies in shares as near to their weights as can be.
    offsets = np.random.default_rng([seed, 2]).random((markets, 1, zones))
    places = (np.arange(in_zone)[:, np.newaxis] + offsets) / in_zone
    players = Players(game, population, places.ravel())
    simulation.reset(np.random.default_rng([seed, 3]))
    for step in range(game.steps):
        seen = simulation.observe()
        actions = players.act(seen.copy())
        asked = actions.reshape(len(seen), -1)
        yield seen, asked, simulation.carried_out(asked)
        # A user's rules may draw more numbers in some states, which must not shift later noise.
        own_noise, common_noise = (np.random.default_rng([seed, kind, step]) for kind in (4, 5))
        simulation.step(actions, own_noise, common_noise)


class _OwnNoise(NamedTuple):
    """A crowd that leaves the market's random numbers alone. Some crowds draw, and some do not."""

    crowd: Crowd
    rng: np.random.Generator

    def reset(self, markets: int, rng: np.random.Generator) -> None:
        self.crowd.reset(markets, self.rng)

    def clear(self, step: int, market: Any, rng: np.random.Generator) -> Clearing:
        return self.crowd.clear(step, market, self.rng)


def _distances(states: Array, markets_differ: bool) -> tuple[Array, Array]:
    """The mean over zones and markets, and its standard error, for each state."""
    by_market, markets = _wasserstein(states).mean(axis=-1), states.shape[2]
    stderr = (
        by_market.std(axis=-1, ddof=1) / markets**0.5 if markets > 1 else np.nan * by_market[:, 0]
    )
    if not markets_differ:  # They are then one larger sample.
        return _wasserstein(np.concatenate(np.moveaxis(states, 2, 0), axis=-1)).mean(-1), stderr
    return by_market.mean(axis=-1), stderr


def _wasserstein(samples: Array) -> Array:
    """Between two samples (2, ..., n) on the line, it is the mean distance at equal ranks."""
    first, second = np.sort(samples, axis=-1)
    return np.asarray(np.abs(first - second).mean(axis=-1, dtype=np.float64))


def _bands(states: Array) -> Array:
    ordered = np.sort(states.reshape(*states.shape[:2], int(np.prod(states.shape[2:]))), axis=-1)
    return ordered[..., (np.array(QUANTILES) * ordered.shape[-1]).astype(int)].swapaxes(1, 2)
