"""What `gridmfg run` does: learners on one game, beside idling, the rule and the exact answer."""

import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation

from gridmfg.algorithms.arena import Checkpoint
from gridmfg.algorithms.registry import LEARNERS, TRACKS, concept_of
from gridmfg.algorithms.training import TensorBoard
from gridmfg.cli.output import print_table, say
from gridmfg.errors import InputError
from gridmfg.games.core.game import AnyGame
from gridmfg.games.registry import REGISTRY, titled
from gridmfg.leaderboard.figures import IDLE, RULE, add_legend
from gridmfg.leaderboard.jobs import Job, Training
from gridmfg.leaderboard.names import colours
from gridmfg.leaderboard.results import TRACEBACK, Run, StoredScore, policy_file, split_scores
from gridmfg.policies import Policy, idle_in
from gridmfg.scoring.comparison import comparison_of
from gridmfg.scoring.figures import label_time, step_times
from gridmfg.scoring.score import cost_cell, gap_cell, normalised_cell, score
from gridmfg.scoring.solving import RulePolicy, solve
from gridmfg.support.files import save_figure, write_atomically
from gridmfg.support.progress import bar, progress_bars

COMPARISON = "comparison.png"
EXACT: dict[str, Any] = {"color": "0.8", "linewidth": 6}
TITLES = {"agent-steps": "Learning from simulations", "iterations": "Computing with the model"}
YARDSTICKS = {"idle": IDLE, "rule": RULE}


def run_trials(jobs: Sequence[Job], folder: Path, tensorboard: bool) -> None:
    trials = [list(each) for _, each in groupby(sorted(jobs, key=_trial), key=_trial)]
    for trial in trials:
        name = "run" if len(trials) == 1 else "-".join(map(str, _trial(trial[0]))).replace(":", ".")
        _run_trial(trial, folder, folder / f"{name}.png", tensorboard)
    say(f"Policies and results: {folder}")
    if not all(job.game.is_leader for job in jobs):
        say(f"Each learner's folder there has a {COMPARISON}: its policy beside the equilibrium.")


def _trial(job: Job) -> tuple[str, str, int]:
    return job.task, job.track, job.seed


def _run_trial(jobs: Sequence[Job], folder: Path, figure: Path, tensorboard: bool) -> None:
    first, started = jobs[0], time.perf_counter()
    truth = solve(first.ranked_game, concept_of(first.track))
    solving = time.perf_counter() - started

    def stored_score(policy: Policy) -> StoredScore:
        return StoredScore.of(score(first.ranked_game, policy, first.seed), first)

    yardsticks = {"idle": stored_score(idle_in(first.game))}
    form = REGISTRY[first.task].rule if first.task in REGISTRY else None
    if rule := form and RulePolicy(form, first.ranked_game):
        yardsticks["rule"] = stored_score(rule)
    exact = stored_score(truth.policy)
    runs = [_trained(job, folder / job.folder, tensorboard) for job in jobs]

    gap, gap_name = TRACKS[first.track], TRACKS[first.track].replace("_", " ")
    policies = [
        *((name, scored, None) for name, scored in yardsticks.items()),
        *((run.result.learner, run.result.score, run.result.seconds) for run in runs),
        ("exact", exact, solving),
    ]
    rows = [
        [
            name,
            gap_cell(getattr(scored, gap)),
            normalised_cell(getattr(scored, gap).normalized),
            normalised_cell(scored.price_error),
            cost_cell(scored.cost),
            "" if seconds is None else f"{seconds:.2f} s",
        ]
        for name, scored, seconds in policies
        if scored is not None
    ]
    title = titled(first.task, first.game)
    title += f", on {first.game.held_out[0]}" if first.game.held_out else ""
    print_table(title, ("policy", gap_name, "normalised", "price error", "cost", "trained"), rows)
    if first.game.held_out:
        splits = {"rule": split_scores(first, rule, yardsticks["rule"])} if rule else {}
        splits |= {result.learner: result.splits for result, *_ in runs}
        by_split = (
            [name, *(normalised_cell(getattr(x, gap).normalized) for x in scores.values())]
            for name, scores in splits.items()
        )
        print_table(f"Normalised {gap_name} by split", ("policy", *first.game.held_out), by_split)
    draw_runs(runs, yardsticks, gap, figure, first.game)
    say(f"Figure: {figure}")


def _trained(job: Job, folder: Path, tensorboard: bool) -> Run:
    training = Training(job)
    with ExitStack() as stack:
        log = stack.enter_context(closing(TensorBoard(folder))) if tensorboard else None
        show = bar(stack.enter_context(progress_bars()), job.learner)

        def report(checkpoint: Checkpoint) -> None:
            show(checkpoint.iteration, checkpoint.iterations)
            if log is not None:
                log.log(checkpoint)

        try:
            training.run(report)
            run = Run.of(training)
        except KeyboardInterrupt:
            _keep_latest(training, folder)
            raise
        except Exception as error:
            if job.learner in LEARNERS:
                raise
            (failed := Run.failed(job, error)).write(folder)
            cause = f"{failed.result.error}. The traceback: {folder / TRACEBACK}"
            raise InputError(f"{job.learner} failed: {cause}") from None
        for checkpoint, point in zip(training.kept if log else (), run.curve, strict=False):
            log.log(checkpoint, **{f"normalised {TRACKS[job.track]}": point.gap})  # type: ignore[union-attr]
    run.write(folder)
    for remark in run.result.remarks():
        warnings.warn(f"{job.learner}: {remark}", stacklevel=1)
    for note in run.result.notes():
        say(f"{job.learner}: {note}")
    if not job.game.is_leader:
        _draw_comparison(training, folder / COMPARISON)
    return run


def _keep_latest(training: Training, folder: Path) -> None:
    if training.policy is None:
        return
    try:
        name, content = policy_file(training)
    except InputError as error:
        say(f"Interrupted. The latest policy cannot be stored: {error}")
    else:
        write_atomically(path := (folder / name).with_stem("interrupted"), content)
        say(f"Interrupted. The latest policy: {path}")


def _draw_comparison(training: Training, path: Path) -> None:
    """The run is stored by now, and the other learners go on even if this figure fails."""
    job, policy, scored = training.job, training.policy, training.score
    assert policy is not None
    assert scored is not None
    try:
        found = comparison_of(job.ranked_game, policy, scored, job.seed)
    except Exception as error:  # It may come from the user's own baseline.
        cause = f"{type(error).__name__}: {error}"
        warnings.warn(f"{job.learner}: it has no {COMPARISON} ({cause})", stacklevel=1)
    else:
        name = job.learner + ("" if job.track == "equilibrium" else f" from the {job.track} track")
        save_figure(found.plot(name), path)


def draw_runs(
    runs: Sequence[Run], yardsticks: Mapping[str, StoredScore], gap: str, path: Path, game: AnyGame
) -> None:
    """Of one task. Curves run over agent-steps, or iterations for a learner that simulates none.

    `yardsticks` are the scores of the policies that `YARDSTICKS` names. `gap` names their field.
    """
    figure = Figure(figsize=(11, 3.8), dpi=130, layout="constrained")
    figure.suptitle(titled(runs[0].result.task, game), fontweight="bold")
    units = list(dict.fromkeys(_unit(run) for run in runs))
    prices, *curves = figure.subplots(1, 1 + len(units), width_ratios=[1.4, *[1] * len(units)])

    names = [run.result.learner for run in runs]
    styles = {name: {"color": x} for name, x in zip(names, colours(names), strict=True)}
    scores = {run.result.learner: run.result.score for run in runs if run.result.score}
    paths = [(x.price, YARDSTICKS[name]) for name, x in yardsticks.items()]
    paths += [(x.price, styles[name]) for name, x in scores.items()]
    exact = next(iter(scores.values())).exact_price
    for price, style in ((exact, EXACT), *paths):
        if price:  # One that cannot be trusted is not stored.
            prices.plot(step_times(game, len(price)), price, **style)
    prices.set(title="The price when all play the policy", ylabel=game.price_label)
    label_time(prices, game, len(exact))

    curves[0].set(ylabel=f"normalised {gap.replace('_', ' ')}", yscale="log")
    for axes, unit in zip(curves, units, strict=True):
        if axes is not curves[0]:
            axes.sharey(curves[0])
        for name, scored in yardsticks.items():
            axes.axhline(getattr(scored, gap).normalized or np.nan, **YARDSTICKS[name])
        for name, run in zip(names, runs, strict=True):
            if _unit(run) == unit:
                iterations, steps, gaps = np.array(run.curve).T
                places = steps if steps[-1] else iterations
                axes.plot(places, np.maximum(gaps, 1e-16), ".-", **styles[name])
        axes.set(title=TITLES[unit], xlabel=unit, xscale="log")
        # Labels on minor ticks collide, so they show only where no power of ten does.
        axes.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0, 0)))
        axes.grid(alpha=0.3)
    others = {"exact": EXACT} | {name: YARDSTICKS[name] for name in yardsticks}
    add_legend(figure, [*styles.items(), *others.items()], "outside lower center")
    save_figure(figure, path)


def _unit(run: Run) -> str:
    return "agent-steps" if run.curve[-1].steps else "iterations"
