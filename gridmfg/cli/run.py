"""`gridmfg run`. Heavy imports wait inside the functions, so that `--help` is quick."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gridmfg.cli import options
from gridmfg.cli.folders import output_folder
from gridmfg.errors import missing_train_extra, whole_number
from gridmfg.games import registry

if TYPE_CHECKING:
    from gridmfg.leaderboard.runs import Run

DEFAULT_LEARNERS = ("ppo", "fp")
COLUMNS = ("policy", "exploitability", "normalised", "price error", "cost", "time")


def run(
    task: Annotated[str, Argument(help="The game's id.")] = "PriceFormation-v0",
    learner: Annotated[
        list[str] | None, Option(help="A learner to train; by default ppo and fp. Repeatable.")
    ] = None,
    steps: Annotated[float, Option(metavar="N", help="Agent-steps for each learner.")] = 2_000_000,
    seed: Annotated[int, Option(help="For training and scoring.")] = 0,
    assignments: options.Set = None,
    demand: options.Demand = None,
    column: options.Column = None,
    read: options.Read = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Train learners on a game, and score them against its exact equilibrium."""
    from gridmfg.algorithms.training import LEARNERS, learner_class
    from gridmfg.cli.display import bar, print_table, progress_bars, say
    from gridmfg.leaderboard.figures import draw_runs
    from gridmfg.leaderboard.runs import exact_run, idle_run, learner_run

    task, budget = registry.task_id(task), whole_number("--steps", steps)
    whole_number("--seed", seed, minimum=0)
    game = registry.game(task, **options.game_parameters(assignments, demand, column, read))
    absent = [] if learner else [name for name in DEFAULT_LEARNERS if not LEARNERS[name].installed]
    names = [name for name in dict.fromkeys(learner or DEFAULT_LEARNERS) if name not in absent]
    for name in names:
        learner_class(name)

    with output_folder(out, task, overwrite) as folder:
        exact, idle = exact_run(game, seed), idle_run(game, seed)
        with progress_bars() as bars:
            runs = [learner_run(name, game, budget, seed, {}, bar(bars, name)) for name in names]
        print_table(task, COLUMNS, [_row(each) for each in (idle, *runs, exact)])
        draw_runs(task, idle, runs, exact, folder / "run.png")
    say(f"Figure: {folder / 'run.png'}")
    for name in absent:
        say(f"Skipped: {missing_train_extra(name)}")


def _row(run: "Run") -> list[str]:
    gap = run.score.exploitability
    return [
        run.name,
        f"{gap.value:.2e}" + (f" ± {gap.stderr:.0e}" if gap.stderr else ""),
        f"{gap.normalized:.2e}",
        f"{run.score.price_error:.2e}",
        f"{run.score.cost:.4f}",
        "" if run.seconds is None else f"{run.seconds:.2f} s",
    ]
