"""The experiments of Alasseur, Campi, Dumitrescu and Zeng, sections 4.3 and 5.2."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gridmfg.baselines.dsm.exact import gain_against_the_limit
from gridmfg.games.core.simulation import Simulation
from gridmfg.games.dsm.game import DemandResponse
from gridmfg.policies import Player
from gridmfg.scoring.score import score
from gridmfg.scoring.solving import solve
from gridmfg.studies.report import Progress, Report, Table, panels, shade, shared_legend
from gridmfg.support.arrays import Array

SCENARIOS = {
    "pricing alone": DemandResponse(penalty_slope=0),
    "contract alone": DemandResponse(price_slope=0),
    "both": DemandResponse(),
}
CONCEPTS = ("nash", "aggregator", "planner")
STANDARD_SHARES = (0.1, 0.5, 0.9)
PLAYERS = (2, 10, 100, 1_000, 10_000, 100_000)
HOMES = 5_000


class RecordedDays(NamedTuple):
    """Each is (steps,), but `homes`: the consumption (steps, 2) of two of them."""

    hours: Array
    demand: Array
    consumption: Array
    homes: Array
    price: Array
    active: Array


def reproduce(seed: int, full: bool, progress: Progress) -> Report:
    """The tables are exact, so there is no fuller version. `seed` picks the two days drawn."""
    gains, title = _deviation_gains(), "What one player gains by deviating"
    rows = list(zip(map(str, PLAYERS), *gains.values(), strict=True))
    tables = [_cost_table(), Table("deviation", title, ["players", *gains], rows)]
    progress(1, 3)
    consumption = _consumption_figure(seed)
    progress(2, 3)
    figures = {"consumption": consumption, "prices": _price_figure(seed)}
    progress(3, 3)
    return Report(tables, figures | {"deviation": _deviation_figure(title, gains)})


def simulate(game: DemandResponse, concept: str, seed: int) -> RecordedDays:
    """Under one seed, every scenario and concept meets the same noise."""
    policy, rng = solve(game, concept).policy, np.random.default_rng(seed)
    simulation, steps = Simulation(game, 1, HOMES), []
    simulation.reset(rng)
    for step in range(game.steps):
        seen = simulation.observe()
        actions = Player(game, policy).act(seen)
        price = simulation.step(actions, rng).clearing.price.item()
        used = seen[:, 1] + actions
        steps.append(
            (24 * game.dt * step, seen[0, 3], used.mean(), used[:2], price, seen[0, 6] > 0)
        )
    return RecordedDays(*(np.array(values) for values in zip(*steps, strict=True)))


def _cost_table() -> Table:
    rows: list[list[str | float]] = []
    for name, game in SCENARIOS.items():
        least = solve(game, "planner").social_cost
        for concept in CONCEPTS:
            truth = solve(game, concept)
            cut = -truth.mean_action.mean()
            rows.append(
                [name, concept, cut, truth.cost, truth.social_cost, truth.social_cost / least]
            )
    header = ["scenario", "concept", "mean cut", "own cost", "social cost", "÷ least"]
    return Table(
        "costs", "A flexible home's expected cut (negative: it catches up), and costs", header, rows
    )


def _deviation_gains() -> dict[str, list[float]]:
    """For each of `PLAYERS`, by the means that the players act on."""
    game = SCENARIOS["both"]
    policy = solve(game).policy
    limit = [gain_against_the_limit(game, players) for players in PLAYERS]
    own = [score(game, policy, players=players).exploitability.value for players in PLAYERS]
    return {"acting on the limit's means": limit, "acting on their own means": own}


def _consumption_figure(seed: int) -> Figure:
    """A column for each scenario. The first row compares the concepts, and then each has a row."""
    figure, axes = panels("Flexible homes' consumption", 4, 3, sharex=True, sharey="row")
    for column, (name, game) in zip(axes.T, SCENARIOS.items(), strict=True):
        episodes = {concept: simulate(game, concept, seed) for concept in CONCEPTS}
        means, nash = column[0], episodes["nash"]
        means.plot(nash.hours, nash.demand, ":", color="0.3", label="no response")
        means.set(title=f"{name}: the mean")
        for index, (concept, episode) in enumerate(episodes.items()):
            homes, colour = column[1 + index], f"C{index}"
            means.plot(episode.hours, episode.consumption, color=colour, label=concept)
            homes.plot(episode.hours, episode.homes, color="0.6", linewidth=1)
            homes.plot(episode.hours, episode.consumption, color=colour)
            homes.set(title=f"{concept}: two homes and the mean")
        for each in column if game.penalty_slope else ():
            _mark_activations(each, game, nash)
        column[-1].set(xlabel=game.hour_label)
    for each in axes[:, 0]:
        each.set(ylabel="kWh a half hour")
    shared_legend(figure, axes[0, -1])
    return figure


def _mark_activations(axes: Any, game: DemandResponse, episode: RecordedDays) -> None:
    target = np.where(episode.active, game.expected_demand[:-1] + game.target, np.nan)
    axes.plot(episode.hours, target, "k.", markersize=4, label="target")
    shade(axes, episode.hours, episode.active, "activation")


def _price_figure(seed: int) -> Figure:
    figure, axes = panels("Prices by the share of standard homes", 2, 2, sharex=True, sharey=True)
    for row, name in zip(axes, ("pricing alone", "both"), strict=True):
        for each, concept in zip(row, ("nash", "planner"), strict=True):
            for share in STANDARD_SHARES:
                game = replace(SCENARIOS[name], standard_share=share)
                episode = simulate(game, concept, seed)
                each.plot(episode.hours, episode.price, label=f"{share:.0%} standard")
            if game.penalty_slope:
                shade(each, episode.hours, episode.active, "activation")
            each.set(title=f"{name}: {concept}", xlabel=game.hour_label, ylabel="€/MWh")
            each.label_outer()
    shared_legend(figure, axes[-1, 0])
    return figure


def _deviation_figure(title: str, gains: dict[str, list[float]]) -> Figure:
    figure, ((axes,),) = panels(title, 1, 1)
    for label, values in gains.items():
        axes.loglog(PLAYERS, values, "o-", label=label)
    axes.set(xlabel="players", ylabel="gain")
    shared_legend(figure, axes)
    return figure
