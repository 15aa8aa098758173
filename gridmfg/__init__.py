"""Electricity markets with very many agents, as RL environments with known equilibria.

Importing the package registers its Gymnasium ids. Each public name loads on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gridmfg.envs import register_with_gymnasium as _register_with_gymnasium

if TYPE_CHECKING:
    from gridmfg.algorithms.training import train
    from gridmfg.baselines.scoring import score
    from gridmfg.baselines.solving import price_of_anarchy, solve
    from gridmfg.data.profile import read_profile
    from gridmfg.envs.players import aec_env, parallel_env
    from gridmfg.envs.vector import population_env, sb3_env
    from gridmfg.errors import InputError
    from gridmfg.games.registry import game, tasks
    from gridmfg.policies import Mixture

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Mixture",
    "aec_env",
    "game",
    "parallel_env",
    "population_env",
    "price_of_anarchy",
    "read_profile",
    "sb3_env",
    "score",
    "solve",
    "tasks",
    "train",
]

_HOMES = {
    "InputError": "errors",
    "Mixture": "policies",
    "aec_env": "envs.players",
    "game": "games.registry",
    "parallel_env": "envs.players",
    "population_env": "envs.vector",
    "price_of_anarchy": "baselines.solving",
    "read_profile": "data.profile",
    "sb3_env": "envs.vector",
    "score": "baselines.scoring",
    "solve": "baselines.solving",
    "tasks": "games.registry",
    "train": "algorithms.training",
}

if not TYPE_CHECKING:  # A type checker should flag a misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'gridmfg' has no attribute {name!r}")
        return getattr(import_module(f"gridmfg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_with_gymnasium()
