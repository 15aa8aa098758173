"""Gymnasium, vector, PettingZoo and SB3 faces of any game."""

import gymnasium

from gridmfg.games.registry import NAMESPACE, REGISTRY


def register_with_gymnasium() -> None:
    for task in REGISTRY:
        gymnasium.register(
            f"{NAMESPACE}/{task}",
            entry_point="gridmfg.envs.single:AgentEnv",
            vector_entry_point="gridmfg.envs.vector:independent_copies",
            kwargs={"task": task},
        )
