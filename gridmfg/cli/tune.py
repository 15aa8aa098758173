"""`gridmfg tune`."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from gridmfg.algorithms import registry
from gridmfg.algorithms.registry import GENERAL, LEARNERS, TRACKS
from gridmfg.cli import options
from gridmfg.cli.output import claimed
from gridmfg.errors import InputError, NotConverged, missing_extra, whole_number
from gridmfg.games.registry import game, task_id, variant_seed

if TYPE_CHECKING:
    from gridmfg.algorithms.tuning import Trial, TrialRun, Tuning


@options.with_game_options
def tune(
    learner: Annotated[
        str, Argument(help="A learner's name (see `gridmfg list`), or your own as module:function.")
    ],
    tasks: Annotated[
        list[str],
        Argument(help="Tasks' ids, or your own games as module:Class. Several share one setting."),
    ],
    variants: Annotated[
        bool, Option("--variants", help="Each seed plays the variant that it draws.")
    ] = False,
    trials: Annotated[int, Option(help="In all, with those of earlier calls.")] = 30,
    steps: Annotated[
        float | None, Option(metavar="N", help="Agent-steps of a run; 2e6 by default.")
    ] = None,
    seeds: Annotated[int, Option(help="Runs of each task, on seeds from 100 up.")] = 1,
    track: Annotated[str, Option(help="equilibrium, response or planner.")] = "equilibrium",
    setting: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A setting to hold fixed.")
    ] = None,
    out: Annotated[Path, Option(help="The folder that keeps the trials.")] = Path("runs/tuning"),
    *,
    parameters: dict[str, Any],
) -> None:
    """Search a learner's settings, and print the best for an experiment. Run it again to resume."""
    from gridmfg.leaderboard.own_code import OwnCode

    try:
        from gridmfg.algorithms.tuning import Tuning, best_of
    except ModuleNotFoundError as error:
        raise missing_extra("gridmfg tune", "tune") from error

    tasks, trials = [*dict.fromkeys(map(task_id, tasks))], whole_number("--trials", trials)
    runs = _runs(tasks, parameters, variants, whole_number("--seeds", seeds))
    fixed = options.values("--setting", setting)
    general = bool(fixed.pop(GENERAL, False)) or variants or len(tasks) > 1
    budget = registry.budget_in(
        runs[0].game, steps if steps is None else whole_number("--steps", steps)
    )
    digests = [own.digest for task in tasks if (own := OwnCode.of(task, learner))]
    code = "".join(dict.fromkeys(digests)) or None
    tuning = Tuning(
        learner, runs, registry.track_in(runs[0].game, track), budget, fixed, general, code
    )
    subject = GENERAL if general else tasks[0]
    file, of_any_code = (
        out / f"{learner}-{subject}-{each.name}.db".replace(":", ".")
        for each in (tuning, replace(tuning, code=None))
    )
    if learner not in LEARNERS:
        echo(f"Searching {', '.join(tuning.ranges)}", err=True)
    with claimed(file.with_suffix(".lock"), f"the same search is running in {out}"):
        if of_any_code.exists() and not file.exists():
            # An earlier release kept the trials on a user's game without a digest of it.
            of_any_code.rename(file)
            echo(f"Going on from {file}. Move it away if your game changed since.", err=True)
        for done in tuning.search(trials, file):
            if done:
                gaps = f"{_gap_text(done[-1])}, best {_gap_text(best_of(done))}"
                echo(f"[{len(done)}/{trials}] {gaps}", err=True)
    if (best := best_of(done)).diverged:
        raise NotConverged("every trial diverged: try more --trials, or another --setting")
    echo(_as_toml(tuning, best, done))


def _runs(
    tasks: list[str], parameters: dict[str, Any], variants: bool, seeds: int
) -> list["TrialRun"]:
    from gridmfg.algorithms.tuning import FIRST_SEED, TrialRun

    if variants and "variant" in parameters:
        raise InputError("--variants gives each seed its own variant: leave out --variant")
    runs = [
        TrialRun(game(task, **parameters | ({"variant": seed} if variants else {})), seed)
        for seed in range(FIRST_SEED, FIRST_SEED + seeds)
        for task in tasks
    ]
    if variant_seed(runs[0].game) in range(FIRST_SEED):
        warnings.warn(
            f"variants below {FIRST_SEED} are for results, which tuning on them flatters",
            stacklevel=1,
        )
    return runs


def _gap_text(trial: "Trial") -> str:
    if trial.diverged:
        return "diverged"
    return f"{trial.gap:.2e}" + (" (over the budget)" if trial.is_over_budget else "")


def _as_toml(tuning: "Tuning", best: "Trial", done: list["Trial"]) -> str:
    """A table to paste at the end of an experiment."""
    learner, table = tuning.learner, best.settings
    if learner in LEARNERS:
        # Only what was searched, or is not the default.
        defaults = vars(registry.as_tuned(learner, None, tuning.track, {}))
        first = done[0].settings
        table = {x: value for x, value in table.items() if not value == defaults.get(x) == first[x]}
    gaps = f"{_gap_text(best)}, from {_gap_text(done[0])}, in {len(done)} trials"
    comment = f"# Normalised {TRACKS[tuning.track].replace('_', ' ')} on the tuning seeds: {gaps}."
    lines = (f"{name} = {json.dumps(value)}" for name, value in table.items())
    return "\n".join([comment, f'[settings."{learner}"]', *lines])
