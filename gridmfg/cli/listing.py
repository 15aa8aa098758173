"""`gridmfg list` and `gridmfg example`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, echo

from gridmfg.algorithms.registry import LEARNERS
from gridmfg.cli.output import print_table
from gridmfg.errors import unknown
from gridmfg.games import registry

SHOWN_NUMBERS = 4
"""A longer array is shown by its shape and its range."""


def list_all(
    task: Annotated[
        str | None, Argument(help="A task's id, or your own game as module:Class.")
    ] = None,
) -> None:
    """Show the tasks and the learners; or one task's observations, actions and parameters."""
    if task is not None:
        _describe(registry.task_id(task))
        return
    tasks = ((task, entry.summary) for task, entry in registry.REGISTRY.items())
    print_table("Tasks", ("id", "game"), tasks, justify="left")
    learners = (
        (name, entry.summary, entry.kind, "yes" if entry.installed else "no")
        for name, entry in LEARNERS.items()
    )
    print_table("Learners", ("name", "method", "kind", "installed"), learners, justify="left")


def _describe(task: str) -> None:
    from gridmfg.games.core.game import action_space, observation_space

    game = registry.game(task)
    echo(f"{task}: {game.steps} steps\n")
    # A built-in game's classes say what its observations, its reward and its parameters mean.
    for kind in type(game).__mro__:
        if kind.__doc__ and (kind is type(game) or "Args:" in kind.__doc__):
            echo(f"{kind.__name__}: {inspect.cleandoc(kind.__doc__)}\n")

    header = "index", "name", "from", "to"
    print_table("Observations", header, _ranges(game.observation_names, observation_space(game)))
    if game.choices:
        choices = ((str(index), name) for index, name in enumerate(game.choices))
        print_table("Choices", header[:2], choices)
    else:
        print_table("Actions", header, _ranges(game.action_names, action_space(game)))
    parameters = ((name, _shown(getattr(game, name, None))) for name in game.parameter_names())
    print_table("Parameters, for --set", ("name", "value"), parameters, justify="left")


def _ranges(names: tuple[str, ...], space: Any) -> list[tuple[str, ...]]:
    bounds = enumerate(zip(names, space.low, space.high, strict=True))
    return [(str(index), name, f"{low:g}", f"{high:g}") for index, (name, low, high) in bounds]


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size <= SHOWN_NUMBERS:
            return ", ".join(f"{number:g}" for number in value.flat)
        shape = " × ".join(map(str, value.shape))
        return f"{shape} numbers, from {value.min():g} to {value.max():g}"
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 120 else f"a {type(value).__name__}"


def example(
    name: Annotated[str | None, Argument(help="Without one, their names are listed.")] = None,
) -> None:
    """Print an example experiment, to copy. `run` and `bench` take it as configs/NAME.toml."""
    from gridmfg.leaderboard.config import examples

    found = examples()
    if name is None:
        echo("\n".join(found))
    elif Path(name).stem in found:
        echo(found[Path(name).stem].read_text(encoding="utf-8"), nl=False)
    else:
        raise unknown("example", name, found)
