"""What all kinds of environment share: the order of calls, the checks, `info`, and drawing."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from gridmfg.baselines.core.lookup import baseline_of, equilibrium_policy
from gridmfg.baselines.shipped import shipped_crowd
from gridmfg.envs.rendering import Viewer
from gridmfg.errors import InputError, listed, unknown
from gridmfg.games import registry
from gridmfg.games.core.demand import READING_KEYS
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.simulation import Outcome, Simulation, trial_actions
from gridmfg.policies import AnyPolicy
from gridmfg.policies.base import taken_actions
from gridmfg.scoring.admission import admitted
from gridmfg.support import metering
from gridmfg.support.arrays import Array

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 8}
SEATING = "players", "player"
FIXED = "game", "concept", "population", "price_taking", *SEATING
SET_ONCE = "render_mode", "autoreset_mode", "num_envs"
"""Like a game's parameters, both kinds take effect only when an environment is made."""


class UnexpectedKeyword(InputError, TypeError):
    """Also the error that Python would raise, after which TorchRL tries without the keyword."""


def lone_agents(
    task: AnyGame | str, parameters: Mapping[str, Any], copies: int, population: Any, concept: str
) -> Simulation:
    """What `gym.make` steps. The keywords that it passes on are the game's `parameters`.

    Among them may be `players` and `player`, unless the game has parameters of those names.
    """
    rules = registry.resolved(registry.registration(task).rules) if isinstance(task, str) else None
    names = [*rules.parameter_names(), "demand", "variant", *READING_KEYS] if rules else []
    seating = {x: parameters.get(x) for x in SEATING if x not in names}
    own = {name: value for name, value in parameters.items() if name not in seating}
    for name in (name for name in own if rules and name not in names):
        hint = unknown(
            "parameter", name, [*names, *SEATING, "population", "concept", "render_mode"]
        )
        raise UnexpectedKeyword(f"{hint} ({task} got an unexpected keyword argument {name!r})")
    game = registry.game(task, **own) if isinstance(task, str) else registry.as_game(task)
    if given := {name: value for name, value in seating.items() if value is not None}:
        from gridmfg.envs.among_players import AmongPlayers  # It loads the solvers for N players.

        return AmongPlayers(game, copies, population, concept, **given)
    return against_crowd(game, copies, population, concept)


def against_crowd(
    game: AnyGame, copies: int, population: AnyPolicy | None, concept: str = "nash"
) -> Simulation:
    """Lone agents, each in a market of others who play `population` or `concept`'s solution."""
    game.check_concept(concept)
    if game.is_leader and population is None:
        return Simulation(game, copies, 1)
    if population is None:
        metering.count(metering.EXACT_CROWD)
        if concept == "nash" and (shipped := shipped_crowd(game)):
            return Simulation(game, copies, 1, crowd=shipped)
        population = equilibrium_policy(game, concept)
    crowd = baseline_of(game).crowd(admitted(game, population))
    return Simulation(game, copies, 1, crowd=crowd, concept=concept)


def check_options(options: Mapping[str, Any] | None, known: Iterable[str] = ()) -> None:
    # PettingZoo's own tests pass one called "options", which means nothing.
    if strange := [name for name in options or () if name not in (*known, "options")]:
        raise InputError(
            f"reset does not take the options {listed(strange)}: a game's parameters are fixed "
            "when its environment is made"
        )


def unchangeable(name: str) -> InputError:
    return InputError(f"an environment's {name} cannot be changed: make another environment")


class Episodes:
    """A simulation that refuses a bad call before it changes anything."""

    def __init__(self, simulation: Simulation, render_mode: str | None) -> None:
        if render_mode is not None and render_mode not in METADATA["render_modes"]:
            raise unknown("render_mode", render_mode, METADATA["render_modes"])
        self.simulation = simulation
        self._viewer = None if render_mode is None else Viewer(simulation.game)

    def reset(self, rng: np.random.Generator) -> Array:
        self.simulation.reset(rng)
        if self._viewer is not None:
            self._viewer.start(self.simulation.agents)
        return self.simulation.observe()

    def first_info(self) -> dict[str, Array]:
        """The keys of a step's `info`, each with a zero (1, 1). Recorders need the same keys."""
        return _zero_info(self.simulation.game, is_alone=self.simulation.shape == (1, 1))

    def check_started(self, call: str) -> None:
        if not self.simulation.started:
            raise ResetNeeded(f"call reset() before {call}()")

    def check_running(self) -> None:
        if not self.simulation.running:
            self.check_started("step")
            raise ResetNeeded("the episode has ended: call reset() before step()")

    def checked(
        self, actions: object, rows: tuple[int, ...], name: str = "the action", first_row: int = 0
    ) -> Array:
        """`rows` is the shape before the axis of actions, and so () for one agent."""
        return taken_actions(
            self.simulation.game, actions, rows, name, lambda: self._seen()[first_row:]
        )

    def _seen(self) -> Array:
        self.check_started("step")
        return self.simulation.observe()

    def step(self, actions: Array, rng: np.random.Generator) -> tuple[Array, Outcome]:
        """The next observations and the outcome of `checked` actions."""
        self.check_running()
        outcome = self.simulation.step(actions, rng)
        metering.count(metering.STEPS, len(outcome.reward))
        if self._viewer is not None:
            self._viewer.record(outcome.clearing, self.simulation.agents)
        return self.simulation.observe(), outcome

    def frames(self) -> tuple[Array, ...] | None:
        """An image (height, width, 3) of each market; None without a render mode."""
        if self._viewer is None:
            return None
        self.check_started("render")
        return tuple(self._viewer.draw(market) for market in range(self.simulation.shape[0]))

    def frame(self) -> Array | None:
        """The image of the only market."""
        frames = self.frames()
        return None if frames is None else frames[0]


class OfOneGame:
    """An environment whose spaces and crowd were made for its game, which so cannot change."""

    _episodes: Episodes

    @property
    def game(self) -> Any:
        return self._episodes.simulation.game

    def __setattr__(self, name: str, value: object) -> None:
        if name[0] != "_" and "_episodes" in vars(self):
            is_changed = name in SET_ONCE and vars(self).get(name, value) != value
            is_parameter = name in self.game.parameter_names() and not hasattr(self, name)
            if name in FIXED or is_changed or is_parameter:
                raise unchangeable(name)
        super().__setattr__(name, value)


@lru_cache(maxsize=16)
def _zero_info(game: AnyGame, is_alone: bool) -> dict[str, Array]:
    """A step of a small market of its own shows the keys.

    A lone agent never clears a market, so a shipped crowd spares it the compiling of that.
    """
    crowd, rng = shipped_crowd(game) if is_alone else None, np.random.default_rng(0)
    trial = Simulation(game, 1, 1 if crowd else game.least_agents, crowd=crowd)
    trial.reset(rng)
    info = trial.step(trial_actions(game, np.zeros(trial.action_shape)), rng).info
    return {name: np.zeros((1, 1), values.dtype) for name, values in info.items()}
