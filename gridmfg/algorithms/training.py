"""`train`: any learner on any game."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

from gridmfg.errors import missing_train_extra, unknown, whole_number
from gridmfg.games.base import AnyGame
from gridmfg.games.registry import as_game
from gridmfg.policies import Policy
from gridmfg.validation import validated

DEFAULT_STEPS = 2_000_000


@dataclass(frozen=True)
class Checkpoint:
    """A learner after one of its iterations.

    Attributes:
        iteration: Counts from 1 to `iterations`.
        steps: Agent-steps simulated so far; 0 for a learner that computes with the model.
        policy: What training would return if it stopped here. Later iterations leave it alone.
    """

    iteration: int
    iterations: int
    steps: int
    policy: Policy


Report = Callable[[Checkpoint], object]


@dataclass(frozen=True)
class Registration:
    """`learner` names a pydantic dataclass of settings with `learn(game, steps, seed, report)`."""

    learner: str
    needs_train_extra: bool = False

    @property
    def installed(self) -> bool:
        return not self.needs_train_extra or all(map(find_spec, ["torch", "stable_baselines3"]))


LEARNERS = {
    "ppo": Registration("gridmfg.algorithms.ppo:SharedPpo", needs_train_extra=True),
    "fp": Registration("gridmfg.algorithms.fictitious_play:FictitiousPlay"),
}


def train(
    learner: str,
    game: AnyGame | str,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    callback: Report | None = None,
    **settings: Any,
) -> Policy:
    """Train a population towards the equilibrium, and return its policy.

    Args:
        learner: "ppo" or "fp".
        game: A game or an id.
        steps: The most agent-steps to simulate. "fp" simulates none.
        seed: Fixes the result on a given machine.
        callback: Gets a `Checkpoint` after each iteration.
        settings: Of the learner; see docs/learners.md.
    """
    chosen = validated(learner_class(learner), settings, f"{learner} setting")
    steps, seed = whole_number("steps", steps), whole_number("seed", seed, minimum=0)
    policy: Policy = chosen.learn(as_game(game), steps, seed, callback or _ignore)
    return policy


def learner_class(name: str) -> Any:
    if name not in LEARNERS:
        raise unknown("learner", name, LEARNERS)
    if not LEARNERS[name].installed:
        raise missing_train_extra(f"the learner {name!r}")
    return resolve_name(LEARNERS[name].learner)


def _ignore(checkpoint: Checkpoint) -> None:
    """The callback when there is none."""
