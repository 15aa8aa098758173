"""Both couplings of Babonneau, Foguen, Haurie and Malhamé, on this project's dispatch.

The paper's tables come from a regional model whose inputs it does not give, so none is compared.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gridmfg.baselines.ev_charging import coupling
from gridmfg.baselines.ev_charging.coupling import RobustSolution, WardropSolution
from gridmfg.games.ev_charging.game import EvCharging
from gridmfg.grid.network import Grid
from gridmfg.studies.report import Progress, Report, Table, panels, shared_legend

SAMPLES = 200_000
WARDROP: dict[str, Any] = {"disutility": 1e-4, "rule": "bus", "iterations": 3000}
"""At this weight a car's distance from its target matters about as much as the price."""
ROBUST_CARS = EvCharging(terminal_cost=10)
"""Section 3.2.2 wants a terminal weight so large that cars end the day with their first charge."""
GRIDS: dict[str, dict[str, Any]] = {
    "one bus": {"grid": Grid.ieee14().as_one_bus(), "cars": 140_000},
    "congested": {"grid": "ieee14-congested", "cars": 1_000, "sensitivity": 0.05},
}


def reproduce(seed: int, full: bool, progress: Progress) -> Report:
    """`seed` draws the uncertain bounds. There is no fuller version."""
    wardrop = {
        name: coupling.couple_wardrop(**WARDROP, **options) for name, options in GRIDS.items()
    }
    progress(1, 2)
    robust = {slices: coupling.couple_robust(ROBUST_CARS, slices=slices) for slices in (4, 24)}
    progress(2, 2)
    rng = np.random.default_rng(seed)
    tables = [_wardrop_table(wardrop), _robust_table(robust, rng)]
    return Report(tables, {"wardrop": _wardrop_figure(wardrop), "robust": _robust_figure(robust)})


def _wardrop_table(solutions: dict[str, WardropSolution]) -> Table:
    header = "grid", "iterations", "residual", "peak kW", "lowest LMP", "highest LMP"
    rows = [
        (name, len(x.residuals), x.residuals[-1], x.rate.max(), x.lmp.min(), x.lmp.max())
        for name, x in solutions.items()
    ]
    return Table("wardrop", "Wardrop coupling", header, rows)


def _robust_table(solutions: dict[int, RobustSolution], rng: np.random.Generator) -> Table:
    header = "slices", "rounds", "residual", "charged", "planned", "last charge"
    rows = []
    for slices, x in solutions.items():
        totals = 24 * x.mean.mean(), 24 * x.target.mean()
        last_charge = x.game.initial_mean + totals[0] - 24 * x.game.drain.mean()
        figures = *totals, last_charge, coverage(x, rng)
        rows.append((slices, len(x.residuals), x.residuals[-1], *figures))
    return Table("robust", "Robust coupling, kWh a car", (*header, "bounds hold"), rows)


def coverage(solution: RobustSolution, rng: np.random.Generator) -> float:
    """How often the worse of (53) and (54) holds, when each factor is 0 or 1: the widest law."""
    moved, total = rng.integers(2, size=(SAMPLES, len(solution.mean))), solution.target.sum()
    low = solution.low.sum() + moved @ (solution.mean - solution.low)
    high = solution.high.sum() - moved @ (solution.high - solution.mean)
    return float(min(np.mean(low <= total + 1e-6), np.mean(high >= total - 1e-6)))


def _wardrop_figure(solutions: dict[str, WardropSolution]) -> Figure:
    figure, axes = panels("Wardrop coupling: a line for each bus", 3, 2, sharex=True, sharey="row")
    for (rate, charge, lmp), (name, found) in zip(axes.T, solutions.items(), strict=True):
        rate.plot(found.rate)
        charge.plot(found.charge)
        charge.plot(EvCharging().targets, "k:", label="target charge")
        lmp.plot(found.lmp)
        rate.set(title=name)
        lmp.set(xlabel="hour")
    for each, label in zip(axes[:, 0], ("charging, kW", "charge, kWh", "LMP, $/MWh"), strict=True):
        each.set(ylabel=label)
    shared_legend(figure, axes[1, 0])
    return figure


def _robust_figure(solutions: dict[int, RobustSolution]) -> Figure:
    figure, axes = panels("Robust coupling", 2, 2, sharex=True, sharey="row")
    for (rate, price), (slices, found) in zip(axes.T, solutions.items(), strict=True):
        edges = np.linspace(0, 24, slices + 1)
        rate.stairs(found.high, edges, baseline=found.low, fill=True, alpha=0.25, label="bounds")
        rate.stairs(found.mean, edges, baseline=None, color="C0", label="the game's mean")
        rate.stairs(found.target, edges, baseline=None, color="C3", label="the dispatch's target")
        price.stairs(found.price, edges, baseline=None)
        rate.set(title=f"{slices} slices")
        price.set(xlabel="hour")
    axes[0, 0].set(ylabel="charging, kW", ylim=(-2.3, 2.3))
    axes[1, 0].set(ylabel="marginal cost, $/MWh")
    shared_legend(figure, axes[0, 0])
    return figure
