"""A vector environment under Stable-Baselines3's conventions."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from gridmfg.arrays import Array
from gridmfg.errors import InputError


class Sb3Env(VecEnv):
    """SB3 wants the reset in the step that ends an episode, and one `info` for each row."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                f"sb3_env takes population_env(...) or gym.make_vec(...), not {type(env).__name__}"
            )
        self.env = env
        self._actions = np.empty(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        observations: Array = self.env.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        # SB3 would draw a missing seed from NumPy's global generator.
        return super().seed(int(np.random.default_rng().integers(2**32)) if seed is None else seed)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for name, values in info.items():
            if isinstance(values, np.ndarray) and not name.startswith("_"):
                for row_info, value in zip(infos, values.tolist(), strict=True):
                    row_info[name] = value
        done = terminated | truncated
        if done.any():
            if not done.all():
                raise InputError("sb3_env needs an environment whose rows all end together")
            for row, row_info in enumerate(infos):
                row_info["terminal_observation"] = observations[row]
                row_info["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            observations = self.env.reset()[0]
        return observations, rewards.astype(np.float32), done, infos

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.env.render()
        return list(frames or ())

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self.env if hasattr(self.env, attr_name) else self.env.unwrapped
        return self._for_rows(getattr(owner, attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return self._for_rows(getattr(self.env, method_name)(*args, **kwargs), indices)

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        return self._for_rows(False, indices)

    def _for_rows(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        """One environment stands behind every row, so all get the same answer."""
        return [value for _ in self._get_indices(indices)]
