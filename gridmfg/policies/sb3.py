"""The networks of Stable-Baselines3 and sb3-contrib as stages, and their files."""

import gc
import io
import json
import pickle
import warnings
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from gridmfg.errors import InputError
from gridmfg.policies.pytorch import TorchAgent, frozen
from gridmfg.support.files import naming, read_bytes

LIBRARIES = "stable_baselines3", "sb3_contrib"
ALGORITHMS = {
    ".sac.": "stable_baselines3.SAC",
    ".td3.": "stable_baselines3.TD3",
    ".dqn.": "stable_baselines3.DQN",
    ".recurrent.": "sb3_contrib.RecurrentPPO",
    ".maskable.": "sb3_contrib.MaskablePPO",
    ".qrdqn.": "sb3_contrib.QRDQN",
    ".tqc.": "sb3_contrib.TQC",
    ".crossq.": "sb3_contrib.CrossQ",
    ".ars.": "sb3_contrib.ARS",
}
"""By a part of the name of the policy's module. Any other loads as PPO, and DDPG as TD3."""

_AROUND_THE_NETWORK = "predict", "obs_to_tensor", "unscale_action"
"""A policy's methods whose work `Actor` does in their place."""


class Actor(torch.nn.Module):
    """What a policy's `predict(deterministic=True)` does, on tensors.

    An LSTM's memory is its hidden state and then its cell state, layer by layer.
    """

    def __init__(self, policy: BasePolicy) -> None:
        super().__init__()
        self.policy: Any = frozen(policy)
        for part in self.policy.modules():
            vars(part).pop("optimizer", None)
        shape: tuple[int, int, int] = getattr(policy, "lstm_hidden_state_shape", (0, 0, 0))
        self.layers, _, self.units = shape
        self.size = 2 * self.layers * self.units

    def forward(self, observations: Any, memory: Any = None) -> Any:
        if memory is None:
            return self._in_bounds(self.policy._predict(observations, deterministic=True))
        hidden, cell = memory.reshape(-1, 2, self.layers, self.units).permute(1, 2, 0, 3).unbind()
        states, no_restart = (hidden.contiguous(), cell.contiguous()), memory[:, 0] * 0
        actions, states = self.policy._predict(observations, states, no_restart, deterministic=True)
        later = torch.stack(states).permute(2, 0, 1, 3).reshape(-1, self.size)
        return self._in_bounds(actions), later

    def _in_bounds(self, actions: Any) -> Any:
        space = self.policy.action_space
        if not isinstance(space, Box):
            return actions
        low, high = (actions.new_tensor(bound) for bound in (space.low, space.high))
        if self.policy.squash_output:
            return low + 0.5 * (actions + 1.0) * (high - low)
        return torch.minimum(torch.maximum(actions, low), high)


def frozen_actor(agent: Any) -> TorchAgent | None:
    """Of a model or its policy. None if the user has changed how it predicts, in any way."""
    policy = policy_of(agent)
    methods = [(agent, "predict"), *((policy, name) for name in _AROUND_THE_NETWORK)]
    if not all(_is_the_librarys(*method) for method in methods):
        return None
    actor = Actor(policy)
    return TorchAgent(actor, actor.size)


def policy_of(agent: Any) -> Any:
    """The policy itself, and not what `torch.compile` made of it."""
    policy = getattr(agent, "policy", None) if isinstance(agent, BaseAlgorithm) else agent
    return getattr(policy, "_orig_mod", policy)


def _is_the_librarys(owner: Any, method: str) -> bool:
    home = next((cls for cls in type(owner).__mro__ if method in vars(cls)), object)
    return method not in vars(owner) and home.__module__.partition(".")[0] in LIBRARIES


def model_of(agent: Any) -> BaseAlgorithm | None:
    """Only a model knows its wrappers, and `model.policy` does not point back to it."""
    if isinstance(agent, BaseAlgorithm):
        return agent
    models = (each for each in gc.get_objects() if BaseAlgorithm in type(each).__mro__)
    return next((model for model in models if policy_of(model) is agent), None)


def load_model(path: Path) -> BaseAlgorithm:
    """An SB3 archive holds pickles, so this runs code."""
    with naming(path):
        raw = read_bytes(path, "bytes in a policy")
        try:
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                home = json.loads(archive.read("data"))["policy_class"]["__module__"]
            known = (name for part, name in ALGORITHMS.items() if part in home)
            library, name = next(known, "stable_baselines3.PPO").split(".")
            with warnings.catch_warnings(action="ignore"):  # Of settings for further training.
                model: BaseAlgorithm = getattr(import_module(library), name).load(
                    io.BytesIO(raw), device="cpu"
                )
        except Exception as error:  # Unpickling can raise anything.
            raise InputError(f"is not a model of SB3 or sb3-contrib ({error})") from None
    return model


def load_statistics(path: Path) -> VecNormalize:
    """What `VecNormalize.save` wrote. It is a pickle, so this runs code."""
    with naming(path):
        raw = read_bytes(path, "bytes in a policy")
        try:
            found = pickle.loads(raw)
        except Exception as error:  # Unpickling can raise anything.
            raise InputError(f"is not a file from VecNormalize.save ({error})") from None
        if not isinstance(found, VecNormalize):
            raise InputError(f"holds a {type(found).__name__}, not a VecNormalize")
    return found
