"""The experiments of Feng and Liu, section 7: Algorithm 1 with and without warnings of shocks.

The three scenarios of section 7.2 all meet one calendar of shocks. In Figures 5 to 11, each line is
a mean over runs, in a band of one standard deviation.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridmfg.algorithms.arena import Arena
from gridmfg.algorithms.beliefs import Beliefs, Prosumers
from gridmfg.envs.vector import MarketsEnv
from gridmfg.games.core.grids import PROSUMER_SHARE
from gridmfg.games.core.simulation import Outcome, Simulation
from gridmfg.games.prosumer.kernels import HOURS, SHOCKS
from gridmfg.games.prosumer.markets import ContinuingMarket
from gridmfg.scoring.solving import solve
from gridmfg.studies.report import Progress, Report, Table, panels, shade, shared_legend
from gridmfg.support.arrays import Array

SCENARIOS = WARNED, UNWARNED, NO_STORAGE = "with warnings", "without warnings", "without storage"
BUS, LAST_DAYS = 2, 10
"""The paper reports on bus 3, and on the last ten days."""


class History(NamedTuple):
    """Each is (days, 24, buses). Stacked runs add an axis in front.

    `believed` is one prosumer's belief of a price, and `bill` the prosumers' mean. `action`, their
    mean change in charge, is one for all buses. So is `shocked`: 1 in the hours of a shock.
    """

    price: Array
    believed: Array
    bill: Array
    action: Array
    shocked: Array


class OnCalendar(Simulation):
    """One market, whose shocks come from the seed `calendar`. It records what happens."""

    def __init__(self, game: ContinuingMarket, prosumers: int, calendar: int) -> None:
        super().__init__(game, 1, prosumers)
        self._shocks, self._hours = np.random.default_rng([calendar, 3]), list[list[Array]]()
        self.shocks_by_day: list[int] = []

    def step(
        self, actions: Array, rng: np.random.Generator, common: np.random.Generator | None = None
    ) -> Outcome:
        market, is_last_hour = self.market, self.steps_taken % HOURS == HOURS - 1
        self.shocks_by_day += [market.shocks.item()] * is_last_hour
        outcome = super().step(actions, rng, self._shocks)
        price, action = outcome.clearing.price[0], outcome.clearing.mean_action[0]
        bill = outcome.info["bill"].reshape(-1, len(price)).mean(axis=0)
        self._hours.append([price, bill, action, market.load_scale[0] != 1])
        return outcome

    def history(self, believed: Array | None = None) -> History:
        price, *others = (
            np.reshape(each, (-1, HOURS, len(each[0]))) for each in zip(*self._hours, strict=True)
        )
        return History(price, np.nan * price if believed is None else believed, *others)


def played(
    scenario: str, game: ContinuingMarket, prosumers: int, calendar: int, seed: int
) -> History:
    """`seed` draws each home's own load, charge and first beliefs."""
    if scenario == NO_STORAGE:
        return _idling(game, prosumers, calendar, seed).history()
    market = OnCalendar(game, prosumers, calendar)
    arena = Arena(game, "equilibrium", prosumers * game.steps, seed, report=print)
    learning = Prosumers(Beliefs(warnings=scenario == WARNED), arena)
    return market.history(np.array(list(learning.live(MarketsEnv(market)))))


def calendar_for(game: ContinuingMarket, seed: int) -> int:
    """The first seed from `seed` on with both kinds of shock in the last days, as in the paper."""
    for calendar in count(seed):
        last = _idling(game, game.least_agents, calendar, 0).shocks_by_day[-LAST_DAYS:]
        if all(any(day & shock.bit for day in last) for shock in SHOCKS):
            break
    return calendar


def _idling(game: ContinuingMarket, prosumers: int, calendar: int, seed: int) -> OnCalendar:
    market, rng = OnCalendar(game, prosumers, calendar), np.random.default_rng(seed)
    market.reset(rng)
    while market.running:
        market.step(np.zeros(prosumers), rng)
    return market


PUBLISHED = {WARNED: (0.348, 0.0038), UNWARNED: (0.370, 0.0035), NO_STORAGE: (0.484, 0.0018)}
"""Table 1: the mean hourly change in price at bus 3, and its standard deviation over runs."""

# The paper gives too few inputs to recover its market. These are consistent with its Table 1.
STORAGE_HOURS = 0.55
"""Of a bus's mean load. In Figure 4 a battery holds about an hour of its owner's load, and we take
half of the agents to own one."""
MEAN_LOAD, SWING = 93.0, 0.68
"""MW a bus, and the share that is kept of the tasks' daily swing in load. Together they are fitted
to the row without storage. The net load then spans about the range of Figure 4."""
BATTERIES: dict[str, Any] = {"efficiency": 0.994, "charge_loss": 0.01, "discharge_loss": 0.01}
"""Fitted by hand to the two rows with storage."""


class Size(NamedTuple):
    """Each prosumer brings a consumer, so there are twice as many agents."""

    prosumers: int
    runs: int


QUICK, FULL = Size(14 * 100, 4), Size(14 * 1500, 10)
DAYS = 100
"""The paper's. A shock comes every tenth day, so fewer would be too few to learn from."""


def study_market() -> ContinuingMarket:
    usual = ContinuingMarket().load
    shape = 1 + SWING * (usual / usual.mean(axis=0) - 1)
    by_bus = MEAN_LOAD * usual.mean(axis=0) / usual.mean()
    return ContinuingMarket(
        days=DAYS, shock_rate=0.1, load=shape * by_bus, storage=STORAGE_HOURS * by_bus, **BATTERIES
    )


def reproduce(seed: int, full: bool, progress: Progress) -> Report:
    """All scenarios and runs meet the same shocks."""
    game, size = study_market(), FULL if full else QUICK
    calendar, total = calendar_for(game, seed), len(SCENARIOS) * size.runs
    runs: dict[str, list[History]] = {name: [] for name in SCENARIOS}
    for done, (run, name) in enumerate(product(range(size.runs), SCENARIOS), start=1):
        runs[name].append(played(name, game, size.prosumers, calendar, seed + run))
        progress(done, total)
    scenarios = {name: History(*map(np.array, zip(*x, strict=True))) for name, x in runs.items()}

    shocked = scenarios[WARNED].shocked[0].any(axis=(1, 2))
    calm = ~(shocked | np.append(False, shocked[:-1]))  # Batteries take a day to recover.
    truth = solve(replace(game, shock_rate=0)).price
    distances = {
        name: np.where(calm, np.sqrt(((x.price - truth) ** 2).mean(axis=(2, 3))), np.nan)
        for name, x in scenarios.items()
    }
    bills = _daily_bills(game, scenarios)
    figures = {
        "learning": learning_figure(scenarios, distances),
        "prices": price_figure(scenarios),
        "storage": storage_figure(scenarios, bills, calm),
    }
    return Report([_volatility_table(scenarios), _cost_table(bills, distances)], figures)


def _hourly_changes(price: Array) -> Array:
    """Table 1's figure for each run, from prices (runs, days, 24, buses)."""
    last = price[:, -LAST_DAYS:, :, BUS].reshape(len(price), -1)
    return np.asarray(np.abs(np.diff(last)).mean(axis=1))


def _volatility_table(scenarios: dict[str, History]) -> Table:
    rows: list[list[str | float]] = []
    for name, history in scenarios.items():
        changes = _hourly_changes(history.price)
        rows.append([name, changes.mean(), changes.std(ddof=1), *PUBLISHED[name]])
    header = ["scenario", "ours", "std", "published", "published std"]
    return Table("volatility", "Mean hourly price change at bus 3, last 10 days", header, rows)


def _daily_bills(game: ContinuingMarket, scenarios: dict[str, History]) -> dict[str, Array]:
    """(runs, days), of prosumers and consumers together, in M$."""
    idle, share = scenarios[NO_STORAGE], PROSUMER_SHARE[:, np.newaxis]
    consumers = idle.bill / idle.price * (1 - share) / share
    return {
        name: ((each.bill + consumers * each.price) @ game.storage).sum(axis=2) / 1e6
        for name, each in scenarios.items()
    }


def _cost_table(bills: dict[str, Array], distances: dict[str, Array]) -> Table:
    rows: list[list[Any]] = [
        [name, bills[name][:, -LAST_DAYS:].mean(), np.nanmean(distances[name][:, -LAST_DAYS:])]
        for name in SCENARIOS
    ]
    header = ["scenario", "all bills, M$ a day", "RMS from equilibrium, $/MWh"]
    return Table("costs", "Cost, and prices on calm days, last 10 days", header, rows)


Scenarios = Mapping[str, History]
BELIEF_HOURS = 4, 9, 21
COLOURS = {name: f"C{index}" for index, name in enumerate(SCENARIOS)}
BANDS = "means over runs ± one standard deviation"


def learning_figure(scenarios: Scenarios, distances: Mapping[str, Array]) -> Figure:
    """`distances` are (runs, days), and NaN on days with shocks."""
    figure, axes = panels(f"Learning: {BANDS}", 1, 2)
    (beliefs, distance), learnt = axes[0], scenarios[UNWARNED]
    days = 1 + np.arange(learnt.price.shape[1])
    for hour, colour in zip(BELIEF_HOURS, ("C3", "C4", "C5"), strict=True):
        error = np.abs(learnt.believed / learnt.price - 1)[:, :, hour, BUS]
        _band(beliefs, days, 100 * error, f"hour {hour}", colour)
    for name, runs in distances.items():
        _band(distance, days, runs, name, COLOURS[name], marker=".")
    beliefs.set(title="Figure 5: a belief at bus 3, without warnings", ylabel="error, %")
    beliefs.set_ylim(bottom=0)
    distance.set(title="From the equilibrium, on calm days", ylabel="RMS, $/MWh", yscale="log")
    for each in axes[0]:
        each.set(xlabel="day")
    beliefs.legend(frameon=False)
    shared_legend(figure, distance)
    return figure


def price_figure(scenarios: Scenarios) -> Figure:
    figure, axes = panels(f"The price at bus 3: {BANDS}", 4, 1, sharey=True)
    figure.set_figwidth(10)
    last = scenarios[WARNED].price.shape[1] - LAST_DAYS
    views = (6, NO_STORAGE, 0), (7, NO_STORAGE, last), (9, UNWARNED, 0), (10, UNWARNED, last)
    for each, (number, other, first) in zip(axes[:, 0], views, strict=True):
        days = 1 + first + np.arange(LAST_DAYS * HOURS) / HOURS
        shown = slice(first, first + LAST_DAYS)
        for name in other, WARNED:
            runs = scenarios[name].price[:, shown, :, BUS].reshape(-1, len(days))
            _band(each, days, runs, name, COLOURS[name])
        shade(each, days, scenarios[WARNED].shocked[0, shown].ravel(), "shock")
        which = "last" if first else "first"
        each.set(title=f"Figure {number}: the {which} ten days", ylabel="$/MWh")
    axes[-1, 0].set(xlabel="day")
    shared_legend(figure, *axes[:, 0])
    return figure


def storage_figure(scenarios: Scenarios, bills: Mapping[str, Array], calm: Array) -> Figure:
    """`bills` are everyone's (runs, days), in M$. `calm` (days,) marks those far from a shock."""
    figure, axes = panels(f"Storage: {BANDS}", 1, 2)
    (actions, costs), day = axes[0], np.flatnonzero(calm)[-1]
    moves = 100 * scenarios[WARNED].action[:, day, :, 0]
    _band(actions, np.arange(HOURS), moves, WARNED, COLOURS[WARNED])
    actions.set(title=f"Figure 8: charging on day {day + 1}", xlabel="hour", ylabel="% of capacity")
    days = 1 + np.arange(len(calm))[-LAST_DAYS:]
    for name in NO_STORAGE, WARNED:
        _band(costs, days, bills[name][:, -LAST_DAYS:], name, COLOURS[name])
    costs.set(title="Figure 11: all agents' bills", xlabel="day", ylabel="M$ a day")
    shared_legend(figure, costs)
    return figure


def _band(axes: Axes, times: Array, runs: Array, label: str, colour: str, marker: str = "") -> None:
    mean, std = runs.mean(axis=0), runs.std(axis=0, ddof=1)
    axes.plot(times, mean, color=colour, label=label, linewidth=1, marker=marker, markersize=3)
    axes.fill_between(times, mean - std, mean + std, color=colour, alpha=0.25, linewidth=0)
