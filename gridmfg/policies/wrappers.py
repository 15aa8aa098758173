"""Finding every wrapper between an agent and its game, in any stack of environments."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridmfg.errors import InputError
from gridmfg.policies.known_wrappers import NEUTRAL, change_by, known_name
from gridmfg.policies.spaces import Spaces
from gridmfg.policies.stages import Change, Function, Stage

COPIES_COMPARED = 16

_CONTAINERS = {
    "DummyVecEnv": "envs",
    "SyncVectorEnv": "envs",
    "ConcatVecEnv": "vec_envs",
}
"""Vector environments that step a list of copies, with the list's name."""
_REMOTE = {
    "SubprocVecEnv": lambda env: env.env_method("__str__"),
    "AsyncVectorEnv": lambda env: env.call("__str__"),
}
"""Those whose copies are in other processes, with how to ask for the copies' names."""
_INNER = "venv", "env", "par_env", "aec_env", "gym_env"
"""What each library's wrappers call the environment that they wrap."""


@dataclass(frozen=True)
class Wrappers:
    """All that an environment's wrappers do.

    Attributes:
        env: The outermost environment.
        observation, action: Stages, in the order in which they run.
        inner: The spaces under all the wrappers that were found.
        steps: Of the game's episode. None if the game is out of sight, as in another process.
        vec_normalize: SB3's wrapper of that name, if there is one.
        unused_normaliser: The name of a normalising wrapper that has seen no step, if any.
    """

    env: Any
    inner: Spaces
    observation: tuple[Stage, ...] = ()
    action: tuple[Stage, ...] = ()
    steps: int | None = None
    doubts: tuple[str, ...] = ()
    vec_normalize: Any = None
    unused_normaliser: str | None = None

    @property
    def width(self) -> int | None:
        shape = self.inner.observation.shape
        return shape[0] if shape is not None and len(shape) == 1 else None

    @property
    def lack_of_statistics(self) -> str:
        return (
            f"the environment's {self.unused_normaliser} has seen no step, so it lacks the "
            "statistics that the agent trained with. Give the one from training"
        )

    def doubted(self, doubt: str) -> "Wrappers":
        return replace(self, doubts=(*self.doubts, doubt))

    def under(self, wrapper: Any, change: Change) -> "Wrappers":
        unused = type(wrapper).__name__ if change.unused_statistics else None
        return replace(
            self,
            env=wrapper,
            observation=(*self.observation, *change.observation),
            action=(*change.action, *self.action),
            vec_normalize=wrapper if _is_a(wrapper, "VecNormalize") else self.vec_normalize,
            unused_normaliser=self.unused_normaliser or unused,
        )


def wrappers_of(env: Any) -> Wrappers:
    """Raises for a wrapper whose effect cannot be carried, and names it."""
    name, attributes = known_name(env), getattr(env, "__dict__", {})
    if type(env).__module__.startswith("gridmfg.") and "_episodes" in attributes:
        return Wrappers(env, Spaces.of(env), steps=env.game.steps)
    if name in _CONTAINERS:
        return replace(_of_copies(attributes[_CONTAINERS[name]]), env=env)
    if name in _REMOTE:
        return _of_remote_copies(env, name)
    held = next((each for each in _INNER if each in attributes), None)
    if held is None:
        return _of_foreign(env)
    inner = attributes[held]
    # A VecNormalize that was loaded from its file wraps nothing, but has the spaces.
    found = Wrappers(env, Spaces.of(env)) if inner is None else wrappers_of(inner)
    return found.under(env, change_by(env, inner))


def _of_copies(copies: list[Any]) -> Wrappers:
    first, *others = map(wrappers_of, copies[:COPIES_COMPARED])
    if all(_same_stages(first, other) for other in others):
        return first
    return first.doubted(
        "the environment's copies differ in their wrappers or in their statistics, so it is not "
        "known which the agent needs. To choose, give one copy as env to gridmfg.as_policy"
    )


def _same_stages(first: Wrappers, second: Wrappers) -> bool:
    def contents(wrappers: Wrappers) -> list[Any]:
        return [
            stage.name
            if isinstance(stage, Function)
            else [type(stage), *(np.asarray(value).tolist() for value in vars(stage).values())]
            for stage in (*wrappers.observation, *wrappers.action)
        ]

    return contents(first) == contents(second)


def _of_remote_copies(env: Any, name: str) -> Wrappers:
    """Only names can be fetched safely: a worker dies on a wrapper that cannot be pickled."""
    for description in () if env.closed else _REMOTE[name](env):
        *wrappers, _ = re.findall(r"<(\w+)", description) or [""]
        if hidden := [each for each in wrappers if each not in NEUTRAL]:
            raise InputError(
                f"the wrapper {hidden[0]} cannot be carried out of {name}'s processes: call "
                "gridmfg.as_policy(agent, env) with the same wrappers, and their statistics, "
                "on an environment in this process"
            )
    return Wrappers(env, Spaces.of(env))


def _of_foreign(env: Any) -> Wrappers:
    name = type(env).__name__
    if not hasattr(env, "action_space") or not hasattr(env, "step"):
        raise InputError(f"env must be an environment, not {name}")
    doubt = (
        f"{name} is not one of gridmfg's environments, so what it does to observations and actions "
        "is unknown. If it does nothing, say so by giving one of gridmfg's as "
        "env to gridmfg.as_policy"
    )
    return Wrappers(env, Spaces.of(env), doubts=(doubt,))


def _is_a(wrapper: Any, name: str) -> bool:
    return any(cls.__name__ == name for cls in type(wrapper).__mro__)
