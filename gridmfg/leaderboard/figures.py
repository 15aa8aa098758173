"""Learned against exact prices, and exploitability over training."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridmfg.leaderboard.runs import Run


def draw_runs(task: str, idle: Run, learners: list[Run], exact: Run, path: Path) -> None:
    """Learners that simulate are drawn against agent-steps, the others against iterations."""
    by_axis: dict[str, list[Run]] = {}
    for run in learners:
        by_axis.setdefault("agent-steps" if run.curve[-1].steps else "iterations", []).append(run)
    colours = {run.name: f"C{index}" for index, run in enumerate(learners)}

    figure = Figure(figsize=(11, 3.6), dpi=130, layout="constrained")
    figure.suptitle(task, fontweight="bold")
    prices, curves = figure.subfigures(1, 2, width_ratios=[1, 1.15], squeeze=False)[0]
    axes = prices.subplots()
    _draw_price(axes, exact, color="0.8", linewidth=6)
    _draw_price(axes, idle, color="0.4", linestyle=":")
    for run in learners:
        _draw_price(axes, run, color=colours[run.name])
    axes.set(title="Price when all play the policy", xlabel="step", ylabel="price")
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))

    panels = curves.subplots(1, len(by_axis), sharey=True, squeeze=False)[0]
    panels[0].set(ylabel="normalised exploitability", yscale="log")
    for axes, (unit, runs) in zip(panels, by_axis.items(), strict=True):
        axes.axhline(1, color="0.4", linestyle=":")
        for run in runs:
            iterations, steps, gaps = np.array(run.curve).T
            axes.plot(steps if steps[-1] else iterations, gaps, ".-", color=colours[run.name])
        axes.set(title=f"Training {', '.join(run.name for run in runs)}", xlabel=unit, xscale="log")
        axes.grid(alpha=0.3)
    figure.savefig(path)


def _draw_price(axes: Axes, run: Run, **style: object) -> None:
    price = run.score.price.reshape(len(run.score.price), -1).mean(axis=1)
    axes.plot(price, label=run.name, **style)  # type: ignore[arg-type]
