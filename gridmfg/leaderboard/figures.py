"""Learned against exact prices, and gaps over training."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from gridmfg.games import registry
from gridmfg.games.base import AnyGame
from gridmfg.leaderboard.bootstrap import MOST_COMPARED, compared, profile
from gridmfg.leaderboard.names import OWN_COLOURS, colour_numbers
from gridmfg.leaderboard.results import Run, StoredScore
from gridmfg.leaderboard.standings import Board, Entry
from gridmfg.leaderboard.statistics import FLOOR
from gridmfg.studies.axes import label_time, step_times
from gridmfg.support.arrays import Array
from gridmfg.support.files import save_figure

EXACT: dict[str, Any] = {"color": "0.8", "linewidth": 6}
IDLE: dict[str, Any] = {"color": "0.4", "linestyle": ":"}
TITLES = {"agent-steps": "Learning from simulations", "iterations": "Computing with the model"}
YARDSTICKS = {"idle": IDLE, "rule": {"color": "0.1", "linestyle": "--", "linewidth": 1}}


def colour(number: int) -> str:
    """For one of `colour_numbers`: ten strong colours, then five dark ones and their tints."""
    if number < len(OWN_COLOURS):
        return to_hex(colormaps["tab10"](number))
    tint, hue = divmod((number - len(OWN_COLOURS)) % 20, 5)
    return to_hex(colormaps["tab20b"](4 * hue + (0, 2, 1, 3)[tint]))


def draw_runs(
    runs: Sequence[Run], yardsticks: Mapping[str, StoredScore], gap: str, path: Path, game: AnyGame
) -> None:
    """Of one task. Curves run over agent-steps, or iterations for a learner that simulates none.

    `yardsticks` are the scores of the policies that `YARDSTICKS` names. `gap` names their field.
    """
    figure = Figure(figsize=(11, 3.8), dpi=130, layout="constrained")
    figure.suptitle(registry.titled(runs[0].result.task, game), fontweight="bold")
    units = list(dict.fromkeys(map(_unit, runs)))
    prices, *curves = figure.subplots(1, 1 + len(units), width_ratios=[1.4, *[1] * len(units)])

    names = [run.result.learner for run in runs]
    colours = dict(zip(names, map(colour, colour_numbers(names)), strict=True))
    scores = {run.result.learner: run.result.score for run in runs if run.result.score}
    paths = [(x.price, YARDSTICKS[name]) for name, x in yardsticks.items()]
    paths += [(x.price, {"color": colours[name]}) for name, x in scores.items()]
    draw_prices(prices, game, next(iter(scores.values())).exact_price, paths)
    prices.set(title="The price when all play the policy")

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
                axes.plot(places, np.maximum(gaps, 1e-16), ".-", color=colours[name])
        axes.set(title=TITLES[unit], xlabel=unit, xscale="log")
        # Labels on minor ticks collide, so they show only where no power of ten does.
        axes.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0, 0)))
        axes.grid(alpha=0.3)
    others = {"exact": EXACT} | {name: YARDSTICKS[name] for name in yardsticks}
    _legend(figure, list(colours.items()), others)
    save_figure(figure, path)


def draw_prices(
    axes: Axes,
    game: AnyGame,
    exact: Sequence[float],
    paths: Sequence[tuple[Sequence[float], dict[str, Any]]],
) -> None:
    """Each path of prices comes with its style. All are drawn whole."""
    for price, style in ((exact, EXACT), *paths):
        if len(price):  # A price that cannot be trusted is not stored.
            axes.plot(step_times(game, len(price)), price, **style)
    axes.set(ylabel=game.price_label)
    label_time(axes, game, len(exact))


def drawn(board: Board) -> list[Entry]:
    return board.entries[:MOST_COMPARED]


def draw_curves(
    panel: SubFigure | Figure, board: Board, task: str, with_label: bool = True
) -> None:
    """The median over seeds and their range. Learners that simulate nothing have axes apart."""
    by_unit: dict[str, list[tuple[Entry, list[Array]]]] = {unit: [] for unit in TITLES}
    for entry in drawn(board):
        if curves := [np.array(run.curve, float) for run in entry.runs.get(task, []) if run.curve]:
            simulates = all(curve[-1, 2] for curve in curves)
            by_unit["agent-steps" if simulates else "iterations"].append((entry, curves))
    units = [unit for unit, entries in by_unit.items() if entries] or ["agent-steps"]
    row = panel.subplots(
        1, len(units), sharey=True, squeeze=False, width_ratios=[2, 1][: len(units)]
    )
    for axes, unit in zip(row[0], units, strict=True):
        axes.axhline(1, **IDLE)
        if board.rule is not None:
            axes.axhline(board.rule.gaps(task)[0], **YARDSTICKS["rule"])
        for entry, curves in by_unit[unit]:
            places, gaps = _at_the_same_places(curves, column=2 if unit == "agent-steps" else 0)
            style, shade = ".--" if entry.uses_model else ".-", colour(entry.colour_number)
            axes.plot(places, np.median(gaps, axis=0), style, color=shade, markersize=4)
            axes.fill_between(places, *np.sort(gaps, axis=0)[[0, -1]], color=shade, alpha=0.2, lw=0)
        axes.set(xlabel=unit, xscale="log", yscale="log", ylim=(FLOOR / 2, 30))
        # Minor ticks take most of the time to draw, so a power of ten must be in view.
        axes.minorticks_off()
        low, high = axes.get_xlim()
        axes.set_xlim(min(low, 10 ** np.floor(np.log10(high))), high)
        axes.grid(alpha=0.3)
    row[0, 0].set(ylabel=f"normalised {board.gap_name}" if with_label else "")


def _at_the_same_places(curves: list[Array], column: int) -> tuple[Array, Array]:
    """Those of the longest run, and every run's gaps there. Each curve is (points, 3)."""
    curves = [curve[curve[:, column] > 0] for curve in curves]
    places = max((curve[:, column] for curve in curves), key=max)
    logs = [(np.log(x[:, column]), np.log(np.clip(x[:, 1], FLOOR, 1e3))) for x in curves]
    return places, np.exp([np.interp(np.log(places), *each) for each in logs])


def task_panels(board: Board, task: str) -> tuple[Figure, Figure]:
    """Curves, and the prices of each entry's median run. They hold no text from a submission."""
    figures = curves, prices = [Figure(figsize=(4.4, 3), layout="constrained") for _ in range(2)]
    draw_curves(curves, board, task)
    # Each variant has its own exact price, so only the runs on one are drawn.
    by_entry = [entry.runs.get(task, []) for entry in board.entries]
    shown = Counter(run.variant for runs in by_entry for run in runs).most_common(1)[0][0]
    by_gap = [
        sorted((run for run in runs if run.variant == shown), key=lambda run: run.gap or 0)
        for runs in by_entry
    ]
    medians = [(index, runs[len(runs) // 2]) for index, runs in enumerate(by_gap) if runs]
    shades = [colour(entry.colour_number) for entry in drawn(board)]
    paths = [
        (run.price, {"color": shades[index]}) for index, run in medians if index < MOST_COMPARED
    ]
    # An entry that was not scored again could claim any exact price.
    _, trusted = max(medians, key=lambda median: board.entries[median[0]].verified)
    axes = prices.add_subplot(title="" if shown is None else f"variant {shown}")
    draw_prices(axes, registry.game(task), trusted.exact_price, paths)
    return figures[0], figures[1]


def overview(board: Board) -> Figure:
    columns = min(4 if len(board.tasks) > 6 else 3, len(board.tasks))
    rows = -(-len(board.tasks) // columns)
    figure = Figure(
        figsize=(max(7, 3.6 * columns), 0.8 + 2.8 * rows), dpi=110, layout="constrained"
    )
    panels = figure.subfigures(rows, columns, squeeze=False).flat
    for place, (task, panel) in enumerate(zip(board.tasks, panels, strict=False)):
        panel.suptitle(board.label(task))
        draw_curves(panel, board, task, with_label=place % columns == 0)
    learners = [
        (x.name[:40] + " (faulty runs left out)" * x.has_lost_runs, colour(x.colour_number))
        for x in drawn(board)
    ]
    _legend(figure, learners, YARDSTICKS if board.rule else {"idle": IDLE})
    return figure


def profiles(board: Board) -> Figure:
    """Each ranked entry's share of runs below each gap. Higher and further left is better."""
    figure, learners = Figure(figsize=(7, 4), dpi=110, layout="constrained"), []
    axes = figure.add_subplot(xscale="log", xlabel=board.unit, ylim=(-0.02, 1.02))
    for entry in compared(board):
        tasks, shade = board.tasks_for(entry), colour(entry.colour_number)
        gaps = [np.maximum(entry.gaps(task), FLOOR) / board.divisor(task) for task in tasks]
        # The share rises just past each run's gap.
        rises = np.nextafter(np.unique(np.concatenate(gaps)), np.inf)
        thresholds = np.concatenate([rises[:1] / 1.3, rises, rises[-1:] * 1.3])
        shares, band = profile(gaps, thresholds)
        axes.step(thresholds, shares, "--" if entry.uses_model else "-", where="post", color=shade)
        if band is not None:
            axes.fill_between(
                thresholds, band[0], band[1], step="post", color=shade, alpha=0.2, lw=0
            )
        partly = f" ({len(tasks)} tasks)" if tasks != board.tasks else ""
        learners.append((entry.name[:40] + partly, shade))
    yardstick = "rule" if board.rule else "idle"
    axes.axvline(1, **YARDSTICKS[yardstick])
    title = ", ".join(filter(None, [board.title, board.coverage(board.tasks)]))
    axes.set(title=title, ylabel="share of runs with a lower gap")
    axes.grid(alpha=0.3)
    _legend(figure, learners, {yardstick: YARDSTICKS[yardstick]})
    return figure


def _unit(run: Run) -> str:
    return "agent-steps" if run.curve[-1].steps else "iterations"


def _legend(figure: Figure, learners: list[tuple[str, str]], others: Mapping[str, Any]) -> None:
    """`learners` are pairs of a name and a colour."""
    lines = [*((name, {"color": shade}) for name, shade in learners), *others.items()]
    handles = [Line2D([], [], **style) for _, style in lines]
    labels = [f" {name}" for name, _ in lines]  # A leading underscore would hide one.
    columns = max(1, int(figure.get_figwidth() / (0.6 + 0.08 * max(map(len, labels)))))
    legend = figure.legend(
        handles, labels, frameon=False, loc="outside lower center", ncols=columns
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
