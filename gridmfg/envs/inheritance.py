"""A user's ids in spawned processes, which start without what their parent has registered.

`multiprocessing` pickles a process's configuration for each of its children. The ids travel in it.
"""

import multiprocessing
from typing import Any

import cloudpickle

from gridmfg.envs import register_with_gymnasium
from gridmfg.games.registry import BUILT_IN, INHERITED, REGISTRY


def pass_ids_on() -> None:
    """To every process that this one starts from now on."""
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
