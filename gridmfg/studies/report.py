"""What a study hands back, and the look that its figures share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gridmfg.support.files import UNDEFINED, csv_text, save_figure, write_atomically

Progress = Callable[[int, int], object]


@dataclass(frozen=True)
class Table:
    """`name` is that of its CSV file."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    def save(self, folder: Path) -> None:
        write_atomically(folder / f"{self.name}.csv", csv_text([self.header, *self.rows]))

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
            table.save(folder)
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


def shared_legend(figure: Figure, *axes: Any) -> None:
    by_label = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    handles, labels = list(by_label.values()), list(by_label)
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
