"""The figure of a comparison. The policy is in solid lines, and the equilibrium in dashed ones."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gridmfg.games import registry
from gridmfg.studies.axes import label_time, step_times, time_span
from gridmfg.support.arrays import Array
from gridmfg.support.files import one_line

LEARNED: dict[str, Any] = {"color": "tab:red", "label": "learned"}
EXACT: dict[str, Any] = {"color": "0.15", "linestyle": "--", "label": "exact"}
EDGE: dict[str, Any] = {"label": None, "linewidth": 0.5}
DARK: dict[str, Any] = {"color": EXACT["color"]}
SHOWN_TIMES = 0.125, 0.375, 0.625, 0.875
"""As shares of the episode."""
BINS = 24


def comparison_figure(found: Any, policy_name: str) -> Figure:
    """`found` is a `Comparison`. Each state has a row of panels, and two in it for each action."""
    game = found.game
    states, columns = game.state_names, 1 + 2 * len(game.action_names)
    size = max(4.3 * columns, 3.7 * (2 + len(states))), 3.8 + 3.2 * len(states)
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    figure.suptitle(_plain(_title(found, policy_name)), fontweight="bold")
    overall, *by_state = figure.subfigures(1 + len(states), 1, squeeze=False)[:, 0]
    prices, losses, *distances = overall.subplots(1, 2 + len(states))
    _draw_prices(prices, found)
    _draw_losses(losses, found)
    for state, (distance, row) in enumerate(zip(distances, by_state, strict=True)):
        bands, *others = row.subplots(1, columns)
        _draw_distance(distance, found, states[state])
        _draw_bands(bands, found, state)
        values = found._crowds.observations[..., game.observation_names.index(states[state])]
        for action, name in enumerate(game.action_names):
            both = found._crowds.carried_out[..., action], found._exact_actions[..., action]
            label = _plain(name if len(game.action_names) > 1 else game.action_label)
            _draw_policies(others[2 * action], found, values, both, _plain(states[state]), label)
            _draw_errors(others[2 * action + 1], found, values, both, _plain(states[state]), label)
    if found.caveats:
        note = _plain(f"Caveat: {found.caveats[0]}")
        figure.supxlabel(note, color="tab:red", fontsize="small", wrap=True)
    return figure


def _title(found: Any, policy_name: str) -> str:
    task, gap = registry.nearest_task(found.game), found.score.exploitability.normalized
    name = type(found.game).__name__
    if task and (found.game.variant or found.game == registry.game(task)):
        name = registry.titled(task, found.game)
    measured = "" if np.isnan(gap) else f", whose exploitability is {gap:.2g} of doing nothing's"
    return f"{name}: the equilibrium beside {policy_name}{measured}"


def _plain(text: str) -> str:
    """Between two dollar signs, Matplotlib would read a formula."""
    return one_line(text).replace("$", r"\$")


def _times(found: Any) -> Array:
    return step_times(found.game, len(found.score.price))


def _finish(axes: Axes, found: Any, title: str, label: str) -> None:
    axes.set(title=title, ylabel=label)
    label_time(axes, found.game, len(found.score.price))
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", edgecolor="none")


def _draw_prices(axes: Axes, found: Any) -> None:
    for price, style in ((found.score.price, LEARNED), (found.exact.price, EXACT)):
        axes.plot(_times(found), price.reshape(len(price), -1).mean(axis=1), **style)
    is_mean = found.game.has_common_noise or np.size(found.score.price) > len(found.score.price)
    title = "The mean price" if is_mean else "The price"
    _finish(axes, found, title, _plain(found.game.price_label))


def _draw_losses(axes: Axes, found: Any) -> None:
    """As shares, since one gap can be a thousand times the other."""
    notes = []
    for name, colour in (("exploitability", "tab:blue"), ("regret", "tab:orange")):
        parts, gap = getattr(found, f"{name}_by_step"), getattr(found.score, name)
        if np.isnan(parts).any():
            notes.append(f"The {name} cannot be split")
        elif np.abs(parts).sum() >= 2 * gap.value:  # The parts are mostly a grid's own error.
            notes.append(f"The {name} is too small to split")
        else:
            label = f"{name}: {gap.value:.2g} in all"
            axes.plot(_times(found), 100 * parts / gap.value, color=colour, label=label)
    axes.text(0.5, 0.5, "\n".join(notes), ha="center", transform=axes.transAxes)
    axes.axhline(0, color="0.5", linewidth=0.5)
    _finish(axes, found, "Loss to the best response", "% of the gap, by step")


def _draw_distance(axes: Axes, found: Any, state: str) -> None:
    distance, margin = found.wasserstein[state], 2 * found.wasserstein_stderr[state]
    axes.plot(_times(found), distance, color="tab:purple")
    band = distance - margin, distance + margin
    axes.fill_between(
        _times(found), *band, color="tab:purple", alpha=0.2, lw=0, label="± 2 standard errors"
    )
    axes.set_ylim(bottom=0)
    if not distance.any():
        axes.text(0.5, 0.5, "They are the same", ha="center", transform=axes.transAxes)
    _finish(axes, found, "Distance between the crowds", f"Wasserstein distance in {_plain(state)}")


def _draw_bands(axes: Axes, found: Any, state: int) -> None:
    times, name = _times(found), _plain(found.game.state_names[state])
    for crowd, style in enumerate((LEARNED, EXACT)):
        lowest, low, median, high, highest = found._crowds.bands[:, crowd, :, state].T
        for band in ((lowest, highest), (low, high)):
            axes.fill_between(times, *band, color=style["color"], alpha=0.1, lw=0)
            axes.plot(times, np.transpose(band), **style | EDGE)
        axes.plot(times, median, **style)
    _finish(axes, found, "Each crowd: its median, middle 50% and 90%", name)


def _draw_policies(
    axes: Axes, found: Any, values: Array, actions: tuple[Array, Array], state: str, action: str
) -> None:
    """Agents with one value of the state may differ in all else, so each point is their mean."""
    steps = np.unique((np.array(SHOWN_TIMES) * len(values)).astype(int))
    unit = "hour" if found.game.episode_hours else "step"
    handles = [Line2D([], [], **style | DARK) for style in (LEARNED, EXACT)]
    for step, colour in zip(steps, colormaps["viridis"]([0.05, 0.35, 0.6, 0.85]), strict=False):
        groups = np.array_split(np.argsort(values[step]), min(BINS // 2, values.shape[1]))
        places, learned, exact = (
            [x[step, rows].mean() for rows in groups] for x in (values, *actions)
        )
        handles += axes.plot(
            places, learned, ".-", color=colour, label=f"{unit} {_times(found)[step]:g}"
        )
        axes.plot(places, exact, "--", marker="x", markersize=3, color=colour)
    axes.set(title=f"The mean action at each {state}", xlabel=state, ylabel=action)
    axes.locator_params(axis="x", nbins=5)
    axes.legend(handles=handles, frameon=False, fontsize="small", ncols=2)
    axes.grid(alpha=0.3)


def _draw_errors(
    axes: Axes, found: Any, values: Array, actions: tuple[Array, Array], state: str, action: str
) -> None:
    """A cell that no sampled agent reached stays grey."""
    low, high = np.quantile(values.astype(float), [0.005, 0.995])
    edges = np.linspace(low, high, BINS + 1) if high > low else low + np.array([-0.5, 0.5])
    steps = np.arange(len(values)).repeat(values.shape[1])
    cells = steps, values.ravel(), [np.arange(len(values) + 1), edges]
    squares = np.histogram2d(*cells, weights=np.subtract(*actions).ravel() ** 2)[0]
    counts = np.histogram2d(*cells)[0]
    error = np.ma.masked_where(counts == 0, np.sqrt(squares / np.maximum(counts, 1)))
    times = np.append(_times(found), time_span(found.game, len(values)))
    # The scale leaves out the largest few, which would otherwise hide the rest.
    largest = np.quantile(error.compressed(), 0.99) or error.max() or 1
    mesh = axes.pcolormesh(times, edges, error.T, cmap="YlOrRd", vmin=0, vmax=largest)
    axes.figure.colorbar(mesh, ax=axes, label=f"RMS error in {action}", extend="max")
    axes.set(title="Error in the action (grey: no agents)", ylabel=state, facecolor="0.85")
    label_time(axes, found.game, len(found.score.price))
