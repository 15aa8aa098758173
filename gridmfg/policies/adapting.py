"""Any one agent, with its wrappers, as a policy."""

import inspect
import sys
from functools import partial
from numbers import Real
from typing import Any

from gridmfg.errors import InputError
from gridmfg.policies.base import WRITE_A_FUNCTION, PurePolicy, Recurrent, memory_size
from gridmfg.policies.pipeline import CodeAgent, Pipeline, pipeline_of
from gridmfg.policies.spaces import GIVE_THE_ENV, Spaces
from gridmfg.policies.stages import Stage
from gridmfg.policies.wrappers import Wrappers, wrappers_of
from gridmfg.support.arrays import Array

_WITHOUT_ADAPTER = {"tianshou", "ray", "skrl"}
"""Their agents are torch modules, but take batches of their own, and rescale actions afterwards."""


def as_pure_policy(agent: Any, env: Any = None) -> PurePolicy:
    """`as_policy` for anything but a mixture."""
    # SB3's policies are torch modules too, so `predict` comes first.
    if hasattr(agent, "predict") and hasattr(agent, "action_space"):
        return _from_predictor(agent, env)
    function: Any = agent.step if isinstance(agent, Recurrent) else agent
    libraries = {cls.__module__.partition(".")[0] for cls in type(function).__mro__}
    if not callable(function) or (libraries & _WITHOUT_ADAPTER and _has_own_protocol(function)):
        raise InputError(
            "a policy must be a callable, an SB3 model, a Recurrent or a Mixture, "
            f"not {type(agent).__name__}. For an agent of another library, {WRITE_A_FUNCTION}"
        )
    if _is_instance(function, "torch.nn", "Module"):
        from gridmfg.policies.pytorch import TorchAgent, frozen

        return _wrapped(TorchAgent(frozen(function), memory_size(agent)), env)
    if env is None:
        return agent  # type: ignore[no-any-return]
    if (done := pipeline_of(agent)) is not None and done.width is not None:
        raise InputError("this policy has its wrappers already: give as_policy the agent itself")
    return _wrapped(CodeAgent(function, memory_size(agent)), env)


def through_predict(policy: PurePolicy) -> PurePolicy | None:
    """The policy with its agent's method `predict` in place of its call, if it has both."""
    pipeline = pipeline_of(policy) or Pipeline((CodeAgent(policy, 0),))  # type: ignore[arg-type]
    for at, stage in enumerate(pipeline.stages):
        agent = getattr(stage, "module", getattr(stage, "function", None))
        if _takes_one_argument(getattr(agent, "predict", None)) and not stage.size:
            other = CodeAgent(partial(_predict_somehow, agent), 0)
            return Pipeline((*pipeline.stages[:at], other, *pipeline.stages[at + 1 :])).as_policy()
    return None


def _from_predictor(agent: Any, env: Any) -> PurePolicy:
    # What `torch.compile` returns, like any proxy, hands out the `predict` of the real agent.
    behind = getattr(agent.predict, "__self__", agent)
    if not _is_of_sb3(agent) and _is_of_sb3(behind):
        agent = behind
    stage: Stage = CodeAgent(partial(_predict, agent), 0)
    if _is_of_sb3(agent):
        from gridmfg.policies.sb3 import frozen_actor, model_of
        from gridmfg.policies.sb3_wrappers import checked_wrappers

        model = model_of(agent)
        wrappers = checked_wrappers(agent, model, env)
        return _assembled(frozen_actor(agent) or stage, wrappers, getattr(model, "gamma", 1.0))

    if env is None and not hasattr(agent, "observation_space"):
        return _wrapped(stage, env)
    wrappers = Wrappers(None, Spaces.of(agent)) if env is None else _with_statistics(env)
    if env is not None and hasattr(agent, "observation_space"):
        Spaces.of(agent).check_not_wrapped(Spaces.of(env))
    if env is None and getattr(agent, "env", None) is not None:
        wrappers = wrappers.doubted(
            f"{type(agent).__name__} holds an environment, whose wrappers its predict may or may "
            f"not apply itself. To settle that, {GIVE_THE_ENV}"
        )
    return _assembled(stage, wrappers, getattr(agent, "gamma", 1.0))


def _wrapped(agent: Stage, env: Any) -> PurePolicy:
    if env is None:
        return Pipeline((agent,)).as_policy()
    return _assembled(agent, _with_statistics(env))


def _with_statistics(env: Any) -> Wrappers:
    wrappers = wrappers_of(env)
    if wrappers.unused_normaliser:
        raise InputError(wrappers.lack_of_statistics)
    return wrappers


def _assembled(agent: Stage, wrappers: Wrappers, gamma: object = 1.0) -> PurePolicy:
    game_was_seen = wrappers.steps is not None
    return Pipeline(
        (*wrappers.observation, agent, *wrappers.action),
        width=wrappers.width,
        expects=None if game_was_seen else wrappers.inner,
        doubts=wrappers.doubts,
        gamma=float(gamma) if isinstance(gamma, Real) else 1.0,
    ).as_policy()


def _predict(agent: Any, observations: Array) -> Any:
    """As SB3 calls it. Another signature is another library's, whose meaning is not known."""
    name = type(agent).__name__
    try:
        result = agent.predict(observations, deterministic=True)
    except TypeError as error:
        raise InputError(f"{name}'s predict is not SB3's ({error}): {WRITE_A_FUNCTION}") from error
    if not isinstance(result, tuple) or len(result) != 2:
        raise InputError(f"{name}'s predict does not return (actions, state): {WRITE_A_FUNCTION}")
    if result[1] is not None:
        raise InputError(
            f"{name} has its own predict, which returns a state: give it as a gridmfg.Recurrent"
        )
    return result[0]


def _predict_somehow(agent: Any, observations: Array) -> Any:
    """A module's `predict` may take an array or a tensor, and may return a state as well."""
    try:
        result = agent.predict(observations)
    except (TypeError, AttributeError):
        result = agent.predict(sys.modules["torch"].tensor(observations))
    actions = result[0] if isinstance(result, tuple) else result
    return actions.detach() if hasattr(actions, "detach") else actions


def _takes_one_argument(method: Any) -> bool:
    try:
        inspect.signature(method).bind(None)
    except (TypeError, ValueError):
        return False
    return True


def _has_own_protocol(function: object) -> bool:
    """Those libraries also have plain networks, which are played as any module is."""
    return hasattr(function, "action_space") or hasattr(function, "policy")


def _is_of_sb3(agent: object) -> bool:
    is_model = _is_instance(agent, "stable_baselines3.common.base_class", "BaseAlgorithm")
    return is_model or _is_instance(agent, "stable_baselines3.common.policies", "BasePolicy")


def _is_instance(value: object, module: str, name: str) -> bool:
    """A library that is not loaded has made no object, so this need not load it."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))
