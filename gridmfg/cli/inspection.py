"""`gridmfg solve`, `gridmfg score` and `gridmfg compare`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gridmfg.cli import options
from gridmfg.cli.output import output_folder, print_score, print_table, say
from gridmfg.errors import InputError, unknown
from gridmfg.games import registry
from gridmfg.support.files import csv_text, save_figure, write_atomically

POLICY_HELP = (
    "A saved policy (.npz), an ONNX file, an SB3 .zip with --trust, or module:function, "
    "which is imported. Or rule, idle or exact: the task's reference rule, doing nothing, or the "
    "equilibrium."
)
Players = Annotated[
    int | None, Option(metavar="N", help="Play the game of N players, who each move the price.")
]
Statistics = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="For an SB3 model that trained under VecNormalize: what its save() wrote.",
    ),
]
Trust = Annotated[
    bool, Option("--trust", help="Unpickle an SB3 .zip and its statistics, which can run any code.")
]
Seed = Annotated[int, Option(help="For what the scorer samples.")]


@options.with_game_options
def solve(
    task: options.Task,
    concept: Annotated[str, Option(help="nash, planner or, for DSM, aggregator.")] = "nash",
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    players: Players = None,
    *,
    parameters: dict[str, Any],
) -> None:
    """Show and plot an equilibrium, and export it as CSV and as a policy."""
    from gridmfg.policies.saving import can_be_saved, save_policy
    from gridmfg.scoring import solving
    from gridmfg.studies.report import solution_report

    task = registry.task_id(task)
    game = registry.game(task, **parameters)
    game.check_has_a_crowd("gridmfg solve")
    with output_folder(out, task, overwrite) as folder:
        truth = solving.solve(game, concept, players)
        report = solution_report(_titled(task, game, players), game, truth)
        report.save(folder)
        if can_be_saved(truth.policy):  # That of a user's own baseline may be plain code.
            save_policy(truth.policy, folder / "policy.npz")
    summary = report.tables[0]
    print_table(summary.title, summary.header, summary.rounded())
    say(f"solution.csv, solution.png{' and policy.npz' * can_be_saved(truth.policy)}: {folder}")


@options.with_game_options
def score(
    task: options.Task,
    policy: Annotated[
        list[str], Option(help=f"{POLICY_HELP} With --players, give one, or one each.")
    ],
    vecnormalize: Statistics = None,
    trust: Trust = False,
    seed: Seed = 0,
    players: Players = None,
    *,
    parameters: dict[str, Any],
) -> None:
    """Score a policy against the exact answer."""
    from gridmfg.scoring import score as scoring

    task = registry.task_id(task)
    game = registry.game(task, **parameters)
    if players is None and len(policy) > 1:
        raise InputError(
            f"--policy is given {len(policy)} times, which needs --players {len(policy)}"
        )
    loaded = {x: _policy(x, game, vecnormalize, trust, players) for x in dict.fromkeys(policy)}
    profile = [loaded[name] for name in policy]
    with _naming_failure(", ".join(loaded), task):
        found = scoring.score(game, profile if len(profile) > 1 else profile[0], seed, players)
    print_score(_titled(task, game, players), found)


@options.with_game_options
def compare(
    task: options.Task,
    policy: Annotated[str, Option(help=POLICY_HELP)],
    vecnormalize: Statistics = None,
    trust: Trust = False,
    seed: Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    *,
    parameters: dict[str, Any],
) -> None:
    """Draw a policy beside the equilibrium: where it loses, and how its crowd differs."""
    from gridmfg.scoring import comparison

    task = registry.task_id(task)
    game = registry.game(task, **parameters)
    loaded = _policy(policy, game, vecnormalize, trust)
    with output_folder(out, task, overwrite) as folder:
        with _naming_failure(policy, task):
            found = comparison.compare(game, loaded, seed)
        for name, table in (("comparison", found.table), ("by_step", found.by_step)):
            rows = table.itertuples(index=False, name=None)
            write_atomically(folder / f"{name}.csv", csv_text([list(table), *rows]))
        figure = found.plot()
        for suffix in ("png", "pdf"):
            save_figure(figure, folder / f"comparison.{suffix}")
    print_score(registry.titled(task, game), found.score)
    print_table("By step", comparison.PEAKS_HEADER, comparison.peaks(found))
    for remark in found.remarks:
        say(remark)
    say(f"comparison.png, comparison.pdf, comparison.csv and by_step.csv: {folder}")


def _titled(task: str, game: Any, players: int | None) -> str:
    return registry.titled(task, game) + (f", {players:,} players" if players else "")


@contextmanager
def _naming_failure(policy: str, task: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{policy} fails on {task}: {type(error).__name__}: {error}") from None


def _policy(
    name: str, game: Any, statistics: Path | None, trust: bool, players: int | None = None
) -> Any:
    from gridmfg.policies.base import idle_in
    from gridmfg.policies.saving import load_policy, load_sb3
    from gridmfg.scoring import solving
    from gridmfg.support.importing import imported

    path = Path(name)
    if path.suffix.lower() == ".zip":
        if not trust:
            raise InputError(
                f"{name} would be unpickled as an SB3 model, which runs any code that it holds: "
                "add --trust if you know where it is from, or ask for it as an ONNX file"
            )
        return load_sb3(path, statistics)
    if statistics is not None:
        raise InputError(f"--vecnormalize goes with an SB3 .zip, and {name} is not one")
    known: dict[str, Callable[[], Any]] = {
        "rule": lambda: solving.reference_policy(game),
        "idle": lambda: idle_in(game),
        "exact": lambda: solving.solve(game, players=players).policy,
    }
    if name in known:
        return known[name]()
    if not path.suffix and ":" not in name and not path.exists():
        raise InputError(f"{name} is no file, and {unknown('policy', name, known)}")
    if ":" in name and not path.exists() and path.suffix not in (".npz", ".onnx"):
        return imported(name)
    return load_policy(path)
