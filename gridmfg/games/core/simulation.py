"""One episode after another of any game. Every kind of environment is a thin layer on this."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gridmfg.errors import check_limit
from gridmfg.games.core.game import AnyGame, Clearing
from gridmfg.policies.base import axis_of_actions
from gridmfg.policies.chances import drawn_choices, softmax
from gridmfg.support.arrays import Array


class Crowd(Protocol):
    """Infinitely many other agents, who set the price for one agent too small to move it."""

    def reset(self, markets: int, rng: np.random.Generator) -> None: ...

    def clear(self, step: int, market: Any, rng: np.random.Generator) -> Clearing:
        """The outcome of this step in each market. Called once a step, in order."""
        ...


MarketFinder = Callable[[int, Any], Array]
"""From a step and a simulation's markets, to their places (markets,) in a list of markets."""


class ListedCrowd(NamedTuple):
    """A crowd whose clearing at each step is worked out beforehand, for each market that can arise.

    The arrays of a clearing have a row for each of those markets. With only one, there is no
    `place_of`.
    """

    clearings: Sequence[Any]
    place_of: MarketFinder | None = None

    def reset(self, markets: int, rng: np.random.Generator) -> None:
        """There is nothing to draw."""

    def clear(self, step: int, market: Any, rng: np.random.Generator) -> Any:
        listed = self.clearings[step]
        if self.place_of is None:
            return listed
        places = self.place_of(step, market)
        return listed._make(field.take(places, axis=0) for field in listed)


class Outcome(NamedTuple):
    """`reward` is (markets * agents,). Each array of `info` broadcasts to (markets, agents)."""

    reward: Array
    info: dict[str, Array]
    clearing: Clearing


class Simulation:
    """Independent markets in step. Their agents set the price, unless there is a `crowd`."""

    def __init__(
        self,
        game: AnyGame,
        markets: int,
        agents: int,
        *,
        crowd: Crowd | None = None,
        concept: str = "nash",
    ) -> None:
        game.check_concept(concept)
        check_limit("agents", markets * agents)
        if crowd is None:
            game.check_agents(agents)
        self.game = game
        self.shape = (markets, agents)
        self.action_shape = (*self.shape, *axis_of_actions(len(game.action_names)))
        self.crowd = crowd
        self.concept = concept
        self.steps_taken = 0
        self.finished = self.running = False
        self.flags = False, False
        """Terminated, and truncated."""
        self.agents: Any = None
        self.market: Any = None

    @property
    def started(self) -> bool:
        return self.agents is not None

    def one_market(self) -> "Simulation":
        """A new one like this, of a single market."""
        crowd = copy.deepcopy(self.crowd)
        return Simulation(self.game, 1, self.shape[1], crowd=crowd, concept=self.concept)

    def reset(self, rng: np.random.Generator) -> None:
        if self.crowd is not None:
            self.crowd.reset(self.shape[0], rng)
        agents = self.game.first_agents(self.shape, rng)
        self._enter(0, agents, self.game.drawn_market(self.shape[0], rng))

    def observe(self) -> Array:
        """(markets * agents, d) float32."""
        return self.game.observe(self.steps_taken, self.agents, self.market)

    def step(
        self, actions: Array, rng: np.random.Generator, common: np.random.Generator | None = None
    ) -> Outcome:
        """Play each agent's checked actions, market by market.

        In a finite game they may be chances, and the rules get the choices drawn from them.
        The common noise comes from `common`, if that is given.
        """
        game, step = self.game, self.steps_taken
        state = step, self.agents, self.market
        if game.choices:
            actions = drawn_choices(actions, self.shape, rng)
        else:
            actions = actions.reshape(self.action_shape)
        if self.crowd is None:
            clearing = game.clear(*state, actions)
        else:
            clearing = self.crowd.clear(step, self.market, rng)
        agents, reward, info = game.settle(*state, actions, clearing, rng)
        if self.concept != "nash":
            reward -= game.externality(self.concept, *state, actions, clearing)
        self._enter(step + 1, agents, game.next_market(step, self.market, clearing, common or rng))
        if self.finished:
            reward -= game.final_cost(agents)
        return Outcome(reward.ravel(), info, clearing)

    def carried_out(self, actions: Array) -> Array:
        """What the game would make of these actions now, within each agent's own limits."""
        state = self.steps_taken, self.agents, self.market
        done = self.game._carried_out(*state, actions.reshape(self.action_shape))
        return done.reshape(actions.shape)

    def per_agent(self, values: Array) -> Array:
        """An array (markets * agents,) for the caller to keep, from one of `Outcome.info`."""
        if values.shape[1] > 1:  # What differs by agent is made for `info` alone.
            return values.ravel()
        repeated = np.empty(self.shape, dtype=values.dtype)
        repeated[...] = values
        return repeated.ravel()

    def _enter(self, step: int, agents: Any, market: Any) -> None:
        if self.crowd is None:
            market = self.game.with_sample_means(step, market, agents)
        self.steps_taken, self.agents, self.market = step, agents, market
        self.finished = ended = step == self.game.steps
        self.running = not ended
        self.flags = ended and not self.game.continuing, ended and self.game.continuing


class Tape(NamedTuple):
    """A recording of one episode: each step's market, and its clearing."""

    markets: list[Any]
    clearings: list[Clearing]


class Replay(Simulation):
    """Agents who practise in the markets on the tape, at prices that they do not move."""

    def __init__(self, game: AnyGame, shape: tuple[int, int], tape: Tape, concept: str) -> None:
        crowd, self._tape = ListedCrowd(tape.clearings), tape
        super().__init__(game, *shape, crowd=crowd, concept=concept)

    def _enter(self, step: int, agents: Any, market: Any) -> None:
        super()._enter(step, agents, self._tape.markets[step])


def trial_actions(game: AnyGame, numbers: Array) -> Array:
    """For trying a game out: actions (..., k) that it takes, from any numbers of that shape."""
    return softmax(numbers) if game.choices else numbers
