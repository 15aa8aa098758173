"""A vector environment under Stable-Baselines3's conventions."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from gridmfg.envs.episodes import FIXED, SET_ONCE, unchangeable
from gridmfg.errors import InputError
from gridmfg.support.arrays import Array


class Sb3Env(VecEnv):
    """SB3 wants the reset in the step that ends an episode, and one `info` for each row."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                f"sb3_env takes population_env(...) or gym.make_vec(...), not {type(env).__name__}"
            )
        self.env = env
        self._actions = np.empty(0)
        self._returns, self._length, self._started = np.zeros(env.num_envs), 0, time.time()
        self._own_names: set[str] = set()
        self._of_rows: dict[str, dict[int, Any]] = {}
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        options = {name: value for row in self._options for name, value in row.items()}
        observations: Array = self.env.reset(seed=self._seeds[0], options=options or None)[0]
        self._returns[:], self._length = 0, 0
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
        self._returns += rewards
        self._length += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for name, values in info.get("final_info", info).items():
            if isinstance(values, np.ndarray) and not name.startswith("_"):
                for row_info, value in zip(infos, values.tolist(), strict=True):
                    row_info[name] = value
        done = terminated | truncated
        if done.any():
            if not done.all():
                raise InputError("sb3_env needs an environment whose rows all end together")
            last, seconds = info.get("final_obs", observations), time.time() - self._started
            for row, (row_info, total) in enumerate(
                zip(infos, self._returns.tolist(), strict=True)
            ):
                # As `Monitor` would write it, for `ep_rew_mean`.
                row_info["episode"] = {"r": total, "l": self._length, "t": round(seconds, 6)}
                row_info["terminal_observation"] = last[row]
                row_info["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            self._returns[:], self._length = 0, 0
            if "final_obs" not in info:  # Otherwise the environment has started again by itself.
                observations = self.env.reset()[0]
        return observations, rewards.astype(np.float32), done, infos

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.env.render()
        # The rows of a market share one image, which is shown once.
        return list({id(frame): frame for frame in frames or ()}.values())

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        own = self._of_rows.get(attr_name, {})
        return [
            own[row] if row in own else getattr(self._owner(attr_name), attr_name)
            for row in self._rows(indices)
        ]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """One environment stands behind all rows, so only the user's own attributes can differ."""
        game, rows = getattr(self.env.unwrapped, "game", None), self._rows(indices)
        if game is not None and attr_name in (*FIXED, *SET_ONCE, *game.parameter_names()):
            raise unchangeable(attr_name)
        owner = self._owner(attr_name)
        is_new = not hasattr(owner, attr_name)
        if len(set(rows)) == self.num_envs:
            setattr(owner, attr_name, value)
            self._of_rows.pop(attr_name, None)
            self._own_names.update([attr_name] if is_new else [])
        elif is_new or attr_name in self._own_names:
            self._of_rows.setdefault(attr_name, {}).update(dict.fromkeys(rows, value))
        else:
            raise InputError(f"all rows share {attr_name}, so it cannot be set for some indices")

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

    def _owner(self, name: str) -> Any:
        """The outermost of the wrappers and the environment that has this attribute."""
        env: Any = self.env
        while not hasattr(env, name) and env is not env.unwrapped:
            env = env.env
        return env if hasattr(env, name) else self.env

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[row] for row in self._get_indices(indices)]

    def _for_rows(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        """One environment stands behind every row, so all get the same answer."""
        return [value for _ in self._get_indices(indices)]
