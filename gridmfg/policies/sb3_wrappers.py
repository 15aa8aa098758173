"""The wrappers of an SB3 agent, and the signs that a part of it has been lost."""

import inspect
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from gridmfg.errors import InputError
from gridmfg.policies.sb3 import policy_of
from gridmfg.policies.spaces import GIVE_THE_ENV, Spaces
from gridmfg.policies.stages import Affine, Function, Stage
from gridmfg.policies.wrappers import Wrappers, wrappers_of

_GIVE_STATISTICS = (
    "Save them after training with env.save('vecnormalize.pkl'). Then use gridmfg.as_policy(model, "
    "VecNormalize.load('vecnormalize.pkl', env)), or gridmfg score --vecnormalize vecnormalize.pkl"
)


def checked_wrappers(agent: Any, model: BaseAlgorithm | None, given_env: Any) -> Wrappers:
    """Those of `given_env`, or else the model's own. Raises if a part of the agent is missing."""
    env = model.env if given_env is None and model is not None else given_env
    wrappers = Wrappers(None, Spaces.of(agent)) if env is None else wrappers_of(env)
    # Loading a model with an environment, or giving it another, drops its last observation.
    is_own = env is not None and model is not None and env is model.env
    trained_here = is_own and model._last_obs is not None  # type: ignore[union-attr]
    _check_needs_no_masks(agent, env if trained_here else None)
    if wrappers.unused_normaliser and not trained_here:
        if model is None or model.num_timesteps:
            raise InputError(f"{wrappers.lack_of_statistics}. For VecNormalize: {_GIVE_STATISTICS}")
        # The model may be new too, or may have been given the weights of another.
        wrappers = wrappers.doubted(wrappers.lack_of_statistics)
    lost = None if model is None else _has_lost_vec_normalize(model, wrappers)
    # Loading a model with `env=` drops the surest sign of how it trained.
    was_dropped = model is not None and model._last_obs is None
    if lost:
        raise InputError(
            "the model was trained under VecNormalize, and comes without its statistics. "
            f"{_GIVE_STATISTICS}. If it needs none, load it without env="
        )
    if env is not None:
        Spaces.of(agent).check_not_wrapped(Spaces.of(env))
    if lost is None and not trained_here and (given_env is None or was_dropped):
        return wrappers.doubted(
            "the agent does not show whether it trained under VecNormalize. "
            f"To settle that, {'load it without env=, and ' * was_dropped}{GIVE_THE_ENV}"
        )
    return wrappers


def _check_needs_no_masks(agent: Any, trained_on: Any) -> None:
    """Masks come from the environment's own state, so a policy cannot compute them."""
    if "action_masks" not in inspect.signature(policy_of(agent).predict).parameters:
        return
    if trained_on is None or trained_on.has_attr("action_masks"):
        raise InputError(
            f"{type(agent).__name__} acts under action masks, which cannot be carried into a "
            "policy. Compute them from the observations, and give gridmfg.as_policy(lambda seen: "
            "model.predict(seen, action_masks=masks(seen), deterministic=True)[0], env)"
        )


def _has_lost_vec_normalize(model: BaseAlgorithm, wrappers: Wrappers) -> bool | None:
    """Whether it trained on observations that `wrappers` do not normalise. None if unknown.

    A saved model keeps its last observation twice: as it saw it, and before `VecNormalize`. An
    off-policy model keeps the second even without that wrapper, and it is then a step older.
    So this looks at the time, which is every game's first observation.
    """
    original, seen, present = model._last_original_obs, model._last_obs, wrappers.vec_normalize
    if not model.num_timesteps or not isinstance(original, np.ndarray):
        return False
    if present is not None and (present.norm_obs or seen is None):
        return False
    time_is_raw = not any(map(_changes_time, wrappers.observation))
    if time_is_raw and isinstance(seen, np.ndarray):
        return not _is_a_step_of_the_clock(float(seen.flat[0]), float(original.flat[0]))
    if present is None and not isinstance(model, OffPolicyAlgorithm):
        return True
    if not time_is_raw or wrappers.steps is None or original.shape[1:] != (wrappers.width,):
        return None
    if model._num_timesteps_at_start:  # It may have resumed at another time of day.
        return None
    # The count of steps then says the time. A callback saves a model when `num_timesteps` has
    # risen and the observation is not yet kept, whereas the progress rises with the observation.
    kept = round((1 - model._current_progress_remaining) * model._total_timesteps)
    age = (kept // len(original) - round(float(original.flat[0]) * wrappers.steps)) % wrappers.steps
    return {0: True, 1: False}.get(age)


def _changes_time(stage: Stage) -> bool:
    if isinstance(stage, Affine):
        return bool(stage.slope.flat[0] != 1 or stage.intercept.flat[0] != 0)
    return isinstance(stage, Function)


def _is_a_step_of_the_clock(time: float, earlier: float) -> bool:
    """Whether `time` is exactly step / steps, which a normalised time next to never is."""
    lengths = np.arange(1, 301)
    if time > earlier:
        lengths = np.append(lengths, max(1, round(1 / (time - earlier))))
    nearest = (np.rint(time * lengths) / lengths).astype(np.float32)
    return 0 <= time <= 1 and bool((nearest == time).any())
