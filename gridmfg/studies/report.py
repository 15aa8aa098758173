"""What a study hands back, the look that its figures share, and any solution as such a report."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from gridmfg.baselines.core.base import Solution
from gridmfg.baselines.core.lookup import baseline_of
from gridmfg.games.core.game import AnyGame
from gridmfg.scoring.figures import label_time, places_of, step_times
from gridmfg.support.arrays import Array
from gridmfg.support.files import UNDEFINED, csv_text, save_figure, write_atomically

Progress = Callable[[int, int], object]
NAMED_BUSES = 20
"""On a larger grid, the figure shows the range over the buses."""


@dataclass(frozen=True)
class Table:
    """`name` is that of its CSV file."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    def rounded(self) -> list[list[str]]:
        return [list(map(_rounded, row)) for row in self.rows]


def _rounded(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return UNDEFINED if math.isnan(cell) else f"{cell:.5g}"


@dataclass(frozen=True)
class Report:
    """`figures` are by the name of their PNG file."""

    tables: list[Table]
    figures: dict[str, Figure]

    def save(self, folder: Path) -> None:
        for table in self.tables:
            write_atomically(folder / f"{table.name}.csv", csv_text([table.header, *table.rows]))
        for name, figure in self.figures.items():
            save_figure(figure, folder / f"{name}.png")


def panels(title: str, rows: int, columns: int, **shared: Any) -> tuple[Figure, Any]:
    """A figure, and its axes (rows, columns)."""
    size = max(6.5, 4.4 * columns), 1.2 + 2.4 * rows
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for each in axes.flat:
        each.grid(alpha=0.3)
    return figure, axes


def shade(axes: Any, times: Any, where: Any, label: str) -> None:
    """Grey bands over the steps that start at these evenly spaced `times`."""
    for start in times[np.asarray(where, bool)]:
        end = start + times[1] - times[0]
        axes.axvspan(start, end, color="0.88", linewidth=0, zorder=0, label=label)


def shared_legend(figure: Figure, *axes: Any, columns: int | None = None) -> None:
    by_label = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    handles, labels = list(by_label.values()), list(by_label)
    columns = columns or len(labels)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def solution_report(task: str, game: AnyGame, truth: Solution) -> Report:
    """The first table is a summary. The second has a row for each step, and each bus or zone."""
    title, names = f"{task}: {truth.concept}", game.action_names
    price = truth.price.reshape(len(truth.price), -1)
    mean, std = (x.reshape(*price.shape, len(names)) for x in (truth.mean_action, truth.action_std))
    figures = {
        "cost of one agent": truth.cost,
        "social cost": truth.social_cost,
        "lowest price": price.min(),
        "highest price": price.max(),
        "lowest mean action": mean.min(),
        "highest mean action": mean.max(),
    }
    further = baseline_of(game).summary(truth.concept)
    columns = {name: np.asarray(values) for name, values in further.items() if np.ndim(values)}
    figures |= {name: further[name] for name in further if name not in columns}
    kind, ids = places_of(game, price.shape[1])
    has_places = truth.price.ndim > 1 and (kind == "bus" or len(ids) > 1)
    places = [[each] for each in ids] if has_places else [[]]
    rows = [
        [step, *places[at], *np.hstack([x[step, at] for x in (price, mean, std)]).tolist()]
        + [values[step].item() for values in columns.values()]
        for step, at in np.ndindex(price.shape)
    ]
    ends = [f"_{name}" for name in names] if len(names) > 1 else [""]
    of_actions = (figure + end for figure in ("mean_action", "action_std") for end in ends)
    header = ["step", *[kind] * len(places[0]), "price", *of_actions, *columns]

    summary = Table("summary", title, ["figure", "value"], list(figures.items()))
    zones = [f"{kind} {each}" for each in ids[: len(places)]]
    curves = {name: values for name, values in columns.items() if name != "hour"}
    figure = _figure(title, game, zones, price, mean, std, curves)
    return Report([summary, Table("solution", title, header, rows)], {"solution": figure})


def _figure(
    title: str,
    game: AnyGame,
    zones: list[str],
    price: Array,
    mean: Array,
    std: Array,
    curves: dict[str, Array],
) -> Figure:
    """`price` is (steps, zones), and `mean` and `std` add an axis of actions.

    Each action gets a panel, and so does each of the further `curves`, which are (steps,).
    """
    names, times = game.action_names, step_times(game)
    figure, axes = panels(title, 1 + len(curves) + len(names), 1, sharex=True)
    _draw_zones(axes[0, 0], times, price, zones, game.price_label)
    for each, (name, values) in zip(axes[1:, 0], curves.items(), strict=False):
        each.plot(times, values)
        each.set(ylabel=name)
    for each, name, means, stds in zip(axes[-len(names) :, 0], names, mean.T, std.T, strict=True):
        label = f"{name}: {game.action_label}" if len(names) > 1 else game.action_label
        _draw_zones(each, times, means.T, zones, label)
        if len(zones) == 1 and not game.choices:
            band = (means - stds)[0], (means + stds)[0]
            each.fill_between(times, *band, alpha=0.2)
            each.legend(["mean over agents", "± one standard deviation"], frameon=False)
    if len(zones) > 1:
        figure.legend(
            *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
        )
    label_time(axes[-1, 0], game)
    return figure


def _draw_zones(axes: Any, times: Array, values: Array, zones: list[str], label: str) -> None:
    axes.set(ylabel=label)
    if len(zones) > NAMED_BUSES:
        axes.plot(times, values.mean(axis=1), label="mean over buses")
        axes.fill_between(times, values.min(axis=1), values.max(axis=1), alpha=0.2, label="range")
        return
    for place, zone in enumerate(zones):
        axes.plot(times, values[:, place], color=colormaps["tab20"](place), label=zone)
