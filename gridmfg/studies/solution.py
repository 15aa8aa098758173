"""Any game's solution as tables and a figure."""

from typing import Any

import numpy as np

from gridmfg.baselines.base import Solution
from gridmfg.games.base import AnyGame
from gridmfg.studies.report import Report, Table, panels


def solution_report(task: str, game: AnyGame, truth: Solution) -> Report:
    """The first table is a summary. On a grid, the second has a row for each step and bus."""
    title, steps = f"{task}: {truth.concept}", len(truth.price)
    price, mean, std = (
        x.reshape(steps, -1) for x in (truth.price, truth.mean_action, truth.action_std)
    )
    figures = {
        "cost of one agent": truth.cost,
        "social cost": truth.social_cost,
        "lowest price": price.min(),
        "highest price": price.max(),
        "lowest mean action": mean.min(),
        "highest mean action": mean.max(),
    }
    grid: Any = getattr(game, "grid", None)
    places = [[]] if grid is None else [[bus] for bus in grid.bus_ids.tolist()]
    rows = [
        [step, *places[at], *(float(x[step, at]) for x in (price, mean, std))]
        for step, at in np.ndindex(price.shape)
    ]
    header = ["step", *["bus"] * len(places[0]), "price", "mean_action", "action_std"]

    figure, axes = panels(title, 2, 1, sharex=True)
    top, bottom = axes[:, 0]
    top.plot(price)
    bottom.plot(mean)
    if grid is None:
        bottom.fill_between(range(steps), (mean - std)[:, 0], (mean + std)[:, 0], alpha=0.2)
    note = "± one standard deviation" if grid is None else "a line for each bus"
    top.set(ylabel="price")
    bottom.set(xlabel="step", ylabel=f"mean action\n{note}")
    summary = Table("summary", title, ["figure", "value"], list(figures.items()))
    return Report([summary, Table("solution", title, header, rows)], {"solution": figure})
