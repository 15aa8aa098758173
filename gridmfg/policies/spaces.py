"""Telling from its spaces whether an agent was trained through wrappers that are now missing."""

import copy
from typing import Any, NamedTuple, Self

from gymnasium.spaces import Box, Space
from gymnasium.vector import VectorEnv

from gridmfg.errors import InputError

GIVE_THE_ENV = "call gridmfg.as_policy(agent, env) with the wrapped environment that it trained on"


class Spaces(NamedTuple):
    """Of one agent."""

    observation: Space[Any]
    action: Space[Any]

    @classmethod
    def of(cls, owner: Any) -> Self:
        """Copies of those of any kind of environment, or of an SB3 model."""
        # SuperSuit's vector environments keep one agent's spaces under the plain names.
        is_batched = isinstance(owner, VectorEnv) and hasattr(owner, "single_action_space")
        prefix = "single_" if is_batched else ""
        found = (getattr(owner, f"{prefix}{kind}_space") for kind in cls._fields)
        # PettingZoo has a space for each player.
        spaces = (each(owner.possible_agents[0]) if callable(each) else each for each in found)
        return cls(*map(copy.deepcopy, spaces))

    def check_not_wrapped(self, offered: "Spaces") -> None:
        """Raise if only a wrapper can explain why these spaces are not the `offered` ones.

        A game's parameters move most bounds too, so a mere difference proves nothing.
        """
        for kind, own, other in zip(self._fields, self, offered, strict=True):
            if type(own) is not type(other) or own.shape != other.shape:
                raise _missing_wrapper(kind, own, other)
        # Every game's first observation is the time, from 0 to 1.
        if _first_bounds(self.observation) != _first_bounds(offered.observation):
            raise _missing_wrapper("observation", self.observation, offered.observation)
        # Another `max_action` would mostly have moved the bounds of the observations as well.
        same_game = self.observation == offered.observation
        if (same_game or not isinstance(self.action, Box)) and self.action != offered.action:
            raise _missing_wrapper("action", self.action, offered.action)


def _first_bounds(space: Space[Any]) -> tuple[float, float] | None:
    return (float(space.low.flat[0]), float(space.high.flat[0])) if isinstance(space, Box) else None


def _missing_wrapper(kind: str, own: Space[Any], offered: Space[Any]) -> InputError:
    def brief(space: Space[Any]) -> str:
        if not isinstance(space, Box):
            return " ".join(f"{space!s:.60}".split())
        low, high = space.low.flat[0], space.high.flat[0]
        return f"a Box of shape {space.shape} whose first entry runs from {low:g} to {high:g}"

    return InputError(
        f"the agent's {kind} space is {brief(own)}, but the environment's is {brief(offered)}. "
        f"It is for another game, or a wrapper is missing: then {GIVE_THE_ENV}"
    )
