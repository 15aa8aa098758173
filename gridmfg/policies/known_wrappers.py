"""What the wrappers of Gymnasium and Stable-Baselines3 do, as stages.

They go by name, so that no library has to be loaded to recognise another's wrappers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers.utils import create_zero_array

from gridmfg.policies.stages import Affine, Change, Clip, Frames, Lookup, Reshape, StepCount
from gridmfg.policies.unknown_wrappers import cannot_carry, change_by_trial

LIBRARIES = "gymnasium", "stable_baselines3", "pettingzoo", "supersuit", "gridmfg"
NEUTRAL = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "VecCheckNan"),
    *("DictInfoToList", "Monitor", "RecordEpisodeStatistics", "VecMonitor"),
    *("HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"),
    *("ClipReward", "NormalizeReward", "RewardWrapper", "TransformReward", "VectorRewardWrapper"),
    *("VectorizeTransformReward", "aec_reward_lambda", "gym_reward_lambda"),
    *("MarkovVectorEnv", "NumpyToTorch", "SB3VecEnvWrapper", "Sb3Env", "SingleVecEnv", "TurnsEnv"),
    *("aec_to_parallel_wrapper", "parallel_to_aec_wrapper"),
    *("AssertOutOfBoundsWrapper", "OrderEnforcingWrapper"),
}
"""These check, record, change rewards, or translate one interface into another."""

_ACTING_METHODS = {
    *("reset", "step", "step_async", "step_wait", "observe"),
    *("action", "actions", "observation", "observations", "normalize_obs", "_normalize_obs"),
}


def known_name(env: Any) -> str | None:
    """The name of the library's class that decides how `env` acts; None if a user's class does."""
    for cls in type(env).__mro__:
        if cls.__module__.partition(".")[0] in LIBRARIES:
            return cls.__name__
        if _ACTING_METHODS & vars(cls).keys():
            break
    return None


def change_by(wrapper: Any, inner: Any) -> Change:
    """What `wrapper` does to the environment `inner`. Raises if that cannot be carried."""
    name = known_name(wrapper)
    if name in NEUTRAL:
        return Change()
    # Gymnasium's vector wrappers mostly apply the single wrapper of the same name to each row.
    if name is not None and (single := vars(wrapper).get("wrapper")) is not None:
        return change_by(single, single.env)
    if name == "AddRenderObservation":
        raise cannot_carry(wrapper, "it draws the environment's own state")
    if name in ("Rescaled", "RescaledVector"):
        return Change((wrapper.scales.observation,), (wrapper.scales.action,))
    if name in _OF_ACTIONS:
        return _OF_ACTIONS[name](wrapper)
    if name in _OF_OBSERVATIONS:
        if inner is not None and not isinstance(inner.observation_space, Box):
            if name == "FlattenObservation":
                return change_by_trial(wrapper, inner)
            if name == "VecNormalize" and not wrapper.norm_obs:
                return Change()
            raise cannot_carry(wrapper, "the observations under it are not a Box")
        return _OF_OBSERVATIONS[name](wrapper)
    return change_by_trial(wrapper, inner)


def _normalize(wrapper: Any) -> Change:
    statistics = wrapper.obs_rms
    mean, variance = (np.array(each, np.float64) for each in (statistics.mean, statistics.var))
    std = np.sqrt(variance + wrapper.epsilon)
    # A reset alone counts each row once. Statistics that were set by hand have no count at all.
    by_hand = statistics.count < 1 and (mean.any() or (variance != 1).any())
    unused = statistics.count < getattr(wrapper, "num_envs", 1) + 1 and not by_hand
    return Change(observation=(Affine(1 / std, -mean / std),), unused_statistics=unused)


def _vec_normalize(wrapper: Any) -> Change:
    if not wrapper.norm_obs:
        return Change()
    change, limit = _normalize(wrapper), np.array(wrapper.clip_obs, np.float32)
    return change._replace(observation=(*change.observation, Clip(-limit, limit)))


def _vec_frame_stack(wrapper: Any) -> Change:
    stack, shape = wrapper.stacked_obs, wrapper.venv.observation_space.shape
    if len(shape) > 1 and not stack.channels_first:
        raise cannot_carry(wrapper, "it stacks along the last of several axes")
    frames = Frames(shape, stack.n_stack, np.zeros(shape, np.float32))
    return Change(observation=(frames, Reshape(stack.stacked_shape)))


def _frame_stack(wrapper: Any) -> Change:
    repeats_first = wrapper.padding_type == "reset"
    padding = None if repeats_first else np.array(wrapper.padding_value, np.float32)
    shape = wrapper.env.observation_space.shape
    return Change(observation=(Frames(shape, int(wrapper.stack_size), padding),))


def _delay(wrapper: Any) -> Change:
    space = wrapper.observation_space
    padding = np.array(create_zero_array(space), np.float32)
    return Change(observation=(Frames(space.shape, wrapper.delay + 1, padding, only_oldest=True),))


def _time_aware(wrapper: Any) -> Change:
    if not wrapper.flatten:
        raise cannot_carry(wrapper, "its observations are a dictionary; set flatten=True")
    divisor = wrapper.max_timesteps if wrapper.normalize_time else 1
    return Change(observation=(StepCount(wrapper.observation_space.shape[0] - 1, divisor),))


def _reshape(wrapper: Any) -> Change:
    return Change(observation=(Reshape(wrapper.observation_space.shape),))


def _clip_action(wrapper: Any) -> Change:
    space = wrapper.env.action_space
    return Change(action=(Clip(space.low.copy(), space.high.copy()),))


def _even_actions(wrapper: Any) -> Change:
    table = wrapper.values.reshape(len(wrapper.values), -1).copy()
    return Change(action=(Lookup(table, first=0, by_column=True),))


def _affine(function: Callable[[Any], Any], shape: tuple[int, ...]) -> Affine:
    intercept = function(np.zeros(shape))
    # Bounds can be huge and slopes tiny, so a unit step would be lost in rounding.
    step = 2.0**100
    return Affine((function(np.full(shape, step)) - intercept) / step, intercept)


_OF_ACTIONS: dict[str | None, Callable[[Any], Change]] = {
    "ClipAction": _clip_action,
    "EvenActions": _even_actions,
    "EvenVectorActions": _even_actions,
    "RescaleAction": lambda each: Change(action=(_affine(each.func, each.action_space.shape),)),
}
_OF_OBSERVATIONS: dict[str | None, Callable[[Any], Change]] = {
    "DelayObservation": _delay,
    "FlattenObservation": _reshape,
    "FrameStackObservation": _frame_stack,
    "NormalizeObservation": _normalize,
    "RescaleObservation": lambda each: Change((_affine(each.func, each.observation_space.shape),)),
    "ReshapeObservation": _reshape,
    "TimeAwareObservation": _time_aware,
    "VecFrameStack": _vec_frame_stack,
    "VecNormalize": _vec_normalize,
}
