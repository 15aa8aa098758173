"""The experiments of Feng and Liu, section 7: Algorithm 1 with and without warnings of shocks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gridmfg.algorithms.arena import Arena
from gridmfg.algorithms.beliefs import Beliefs, Prosumers
from gridmfg.arrays import Array
from gridmfg.baselines.solving import solve
from gridmfg.envs.vector import population_env
from gridmfg.games.prosumer.continuing import ContinuingMarket
from gridmfg.games.prosumer.parameters import PROSUMER_SHARE
from gridmfg.games.prosumer.rules import HOURS
from gridmfg.studies.report import Progress, Report, Table, panels, shared_legend

PUBLISHED = {
    "with warnings": (0.348, 0.0038),
    "without warnings": (0.370, 0.0035),
    "without storage": (0.484, 0.0018),
}
"""Table 1: the mean hourly change in price at bus 3, and its standard deviation over runs."""
BUS, LAST_DAYS, BELIEF_HOURS = 2, 10, (4, 9, 21)


class Size(NamedTuple):
    """Each prosumer brings a consumer, so there are twice as many agents."""

    prosumers: int
    days: int
    runs: int


QUICK, FULL = Size(14 * 100, 40, 4), Size(14 * 1500, 100, 10)


class History(NamedTuple):
    """(days, 24, buses), but `shocked` (days, 24). Stacked runs add an axis in front."""

    price: Array
    believed: Array
    shocked: Array
    bill: Array


def reproduce(seed: int, full: bool, progress: Progress) -> Report:
    """Under one seed, all three scenarios meet the same loads and shocks."""
    size = FULL if full else QUICK
    game, runs = ContinuingMarket(days=size.days, shock_rate=0.1), []
    for run in range(size.runs):
        learnt = [learning(game, size.prosumers, seed + run, warned) for warned in (True, False)]
        runs.append([*learnt, _without_storage(game, size.prosumers, seed + run, learnt[0])])
        progress(run + 1, size.runs)
    stacked = (History(*map(np.array, zip(*each, strict=True))) for each in zip(*runs, strict=True))
    scenarios = dict(zip(PUBLISHED, stacked, strict=True))
    truth = solve(replace(game, shock_rate=0)).price
    figures = {
        "learning": _learning_figure(scenarios, truth),
        "prices": _price_figure(scenarios, truth),
    }
    return Report([_volatility_table(scenarios), _cost_table(game, scenarios, truth)], figures)


def learning(game: ContinuingMarket, prosumers: int, seed: int, warned: bool) -> History:
    arena = Arena(game, "equilibrium", prosumers * game.steps, seed, report=print)
    days = Prosumers(Beliefs(warnings=warned), arena).live()
    return History(*map(np.array, zip(*days, strict=True)))


def _without_storage(game: ContinuingMarket, prosumers: int, seed: int, other: History) -> History:
    env, buses, hours = population_env(game, prosumers), game.grid.buses, []
    env.reset(seed=seed)
    for _ in range(game.steps):
        info = env.step(np.zeros((prosumers, 1)))[4]
        hours.append([info["price"][:buses], info["bill"].reshape(-1, buses).mean(axis=0)])
    price, bill = np.array(hours).swapaxes(0, 1).reshape(2, *other.price.shape)
    return other._replace(price=price, bill=bill)


def _volatility_table(scenarios: dict[str, History]) -> Table:
    rows: list[list[str | float]] = []
    for name, history in scenarios.items():
        last = history.price[:, -LAST_DAYS:, :, BUS].reshape(len(history.price), -1)
        changes = np.abs(np.diff(last)).mean(axis=1)
        rows.append([name, changes.mean(), changes.std(ddof=1), *PUBLISHED[name]])
    header = ["scenario", "ours", "std", "published", "published std"]
    return Table("volatility", "Mean hourly price change at bus 3, last 10 days", header, rows)


def _cost_table(game: ContinuingMarket, scenarios: dict[str, History], truth: Array) -> Table:
    idle, share = scenarios["without storage"], PROSUMER_SHARE[:, np.newaxis]
    consumers = idle.bill / idle.price * (1 - share) / share
    rows: list[list[str | float]] = []
    for name, history in scenarios.items():
        daily = ((history.bill + consumers * history.price) @ game.storage).sum(axis=2)
        distance = np.nanmean(_distance(history, truth)[:, -LAST_DAYS:])
        rows.append([name, daily[:, -LAST_DAYS:].mean() / 1e6, float(distance)])
    header = ["scenario", "all bills, M$ a day", "RMS from equilibrium, $/MWh"]
    return Table("costs", "Cost, and prices on calm days, last 10 days", header, rows)


def _calm(history: History) -> Array:
    """(runs, days): 1 if no shock came on this day or the one before, else NaN."""
    shocked = history.shocked.any(axis=2)
    return np.where(shocked | np.pad(shocked, ((0, 0), (1, 0)))[:, :-1], np.nan, 1)


def _distance(history: History, truth: Array) -> Array:
    return np.asarray(_calm(history) * np.sqrt(((history.price - truth) ** 2).mean(axis=(2, 3))))


def _learning_figure(scenarios: dict[str, History], truth: Array) -> Figure:
    figure, axes = panels("Learning, on calm days, as a mean over runs", 1, 2)
    (beliefs, distance), learnt = axes[0], scenarios["without warnings"]
    days = 1 + np.arange(learnt.price.shape[1])
    for hour in BELIEF_HOURS:
        error = np.abs(learnt.believed / learnt.price - 1)[:, :, hour, BUS] * _calm(learnt)
        beliefs.semilogy(days, np.ma.masked_invalid(error).mean(axis=0), label=f"hour {hour}")
    for name, history in scenarios.items():
        distance.semilogy(
            days, np.ma.masked_invalid(_distance(history, truth)).mean(axis=0), label=name
        )
    beliefs.set(title="One prosumer's belief at bus 3", xlabel="day", ylabel="relative error")
    distance.set(title="Distance from the equilibrium", xlabel="day", ylabel="RMS, $/MWh")
    for each in axes[0]:
        each.legend(frameon=False, fontsize="small", loc="upper right", bbox_to_anchor=(1, 0.93))
    return figure


def _price_figure(scenarios: dict[str, History], truth: Array) -> Figure:
    figure, axes = panels("The price at bus 3, in the first run", 2, 1, sharey=True)
    figure.set_figwidth(10)
    total = scenarios["with warnings"].price.shape[1]
    for each, first in zip(axes[:, 0], (0, total - LAST_DAYS), strict=True):
        days = first + np.arange(LAST_DAYS * HOURS) / HOURS
        each.plot(
            days,
            np.tile(truth[:, BUS], LAST_DAYS),
            color="0.8",
            lw=5,
            label="equilibrium without shocks",
        )
        for name, history in scenarios.items():
            each.plot(
                days, history.price[0, first : first + LAST_DAYS, :, BUS].ravel(), lw=1, label=name
            )
        each.set(xlabel="day", ylabel="$/MWh")
    shared_legend(figure, axes[0, 0])
    return figure
