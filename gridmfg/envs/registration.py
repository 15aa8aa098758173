"""Adding a user's own game to the ids."""

import multiprocessing
from collections.abc import Callable
from typing import Any

import cloudpickle

from gridmfg.baselines.core.base import Baseline
from gridmfg.baselines.core.lookup import cached_baseline
from gridmfg.envs import register_with_gymnasium
from gridmfg.errors import InputError
from gridmfg.games import registry
from gridmfg.games.core.game import AnyGame
from gridmfg.games.registry import BUILT_IN, INHERITED, REGISTRY, Registration


def register(
    task: str,
    rules: type[AnyGame],
    baseline: Callable[[Any], Baseline] | None = None,
    *,
    replace: bool = False,
    **parameters: Any,
) -> None:
    """Give a game an id, for `gridmfg.game(task)` and `gym.make("gridmfg/" + task)`.

    The processes that `multiprocessing` starts afterwards know it too. It does not join
    `gridmfg.tasks()`.

    Args:
        task: The id, such as "Heaters-v0".
        rules: A subclass of `SimpleGame`, `FiniteGame` or `Game`.
        baseline: A subclass of `Baseline`. The first two need none. Any other game without one
            can be stepped and trained on, but not solved or scored.
        replace: Whether to take over an id that you registered before, as a notebook's cell must.
        parameters: Of the game under this id, where they differ from the class's own.

    Examples:
        >>> rules = type(gridmfg.game("EVCharging-v0"))
        >>> gridmfg.register("CalmCars-v0", rules, replace=True, volatility=0)
        >>> gridmfg.game("CalmCars-v0").volatility
        0.0
    """
    task = str(task).removeprefix(f"{registry.NAMESPACE}/")
    if not registry.is_well_formed(task):
        raise InputError(f"an id is a name and a version, such as 'Heaters-v0', not {task!r:.60}")
    if task in BUILT_IN or (task in REGISTRY and task not in INHERITED and not replace):
        cure = "" if task in BUILT_IN else ", or pass replace=True"
        raise InputError(f"the id {task!r} is taken: choose another{cure}")
    if baseline is not None and not callable(baseline):
        raise InputError(f"baseline must be a subclass of gridmfg.Baseline, not {baseline!r:.40}")
    rules = registry.game_class(rules, f"{rules!r:.60}")
    if baseline is not None and registry.built_in_tasks_of(rules):
        raise InputError(f"{rules.__name__} has a baseline already: subclass it to give it another")
    summary = (rules.__doc__ or "Your own game").strip().splitlines()[0]
    entry = Registration(rules, baseline, summary, parameters)
    registry.game_of(entry, {})
    install(task, entry)


def install(task: str, entry: Registration) -> None:
    """Without checks: also for a worker process, which gets the entry from its parent."""
    if entry.baseline is not (REGISTRY[task].baseline if task in REGISTRY else None):
        cached_baseline.cache_clear()  # Games of these rules may have had another baseline.
    REGISTRY[task] = entry
    register_with_gymnasium(task)
    pass_ids_on()


def pass_ids_on() -> None:
    """Send a user's ids to every process that this one starts from now on.

    A spawned process lacks them, but `multiprocessing` gives it its parent's configuration.
    """
    vars(multiprocessing.current_process())["_config"]["gridmfg"] = _OwnIds()


class _OwnIds:
    """Unpickling it registers the ids that there were when it was pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        own = {task: _pickled(task) for task in REGISTRY.keys() - BUILT_IN}
        return _inherit, (INHERITED | own,)


def _pickled(task: str) -> bytes | str:
    """Or why it cannot be. That must stop only a child that asks for this id."""
    try:
        # Unlike pickle, it carries a class that a script or a notebook defines.
        return bytes(cloudpickle.dumps(REGISTRY[task]))
    except Exception as error:  # The class is the user's, and may hold anything.
        return f"{type(error).__name__}: {error}"


def _inherit(pickled: dict[str, bytes | str]) -> _OwnIds:
    """Each is unpickled only when it is asked for, so that no other child imports its modules."""
    INHERITED.update(pickled)
    register_with_gymnasium(*pickled)
    return _OwnIds()
