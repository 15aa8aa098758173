"""An episode so far, as an image: the price, the mean action and the spread of charge."""

from typing import Any

import numpy as np

from gridmfg.arrays import Array
from gridmfg.games.base import AnyGame, Clearing

QUANTILES = (0.05, 0.5, 0.95)


class Viewer:
    """Keeps a few numbers for each market and step, so its size does not grow with the agents."""

    def __init__(self, game: AnyGame) -> None:
        self._game = game
        self._clearings: list[Array] = []
        self._stocks: list[Array] = []

    def start(self, agents: Any) -> None:
        self._clearings, self._stocks = [], [self._quantiles(agents)]

    def record(self, clearing: Clearing, agents: Any) -> None:
        figures = np.empty((2, self._stocks[0].shape[1]))
        figures[0], figures[1] = clearing.price.mean(axis=1), clearing.mean_action.mean(axis=1)
        self._clearings.append(figures)
        self._stocks.append(self._quantiles(agents))

    def draw(self, market: int) -> Array:
        """(480, 640, 3) uint8."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        figure.subplots_adjust(left=0.14, right=0.97, bottom=0.1, top=0.97, hspace=0.12)
        price_axes, action_axes, stock_axes = figure.subplots(3, sharex=True)
        edges = np.arange(len(self._stocks))
        if self._clearings:
            price, mean_action = np.array(self._clearings)[:, :, market].T
            price_axes.stairs(price, edges, baseline=None, color="C3", linewidth=1.5)
            action_axes.stairs(mean_action, edges, baseline=None, color="C0", linewidth=1.5)
        low, median, high = np.array(self._stocks)[:, :, market].T
        stock_axes.fill_between(edges, low, high, color="C2", alpha=0.25, linewidth=0)
        stock_axes.plot(edges, median, color="C2", marker=".", markevery=[-1])
        price_axes.set(ylabel="price")
        action_axes.set(ylabel="mean action")
        stock_axes.set(
            ylabel=f"{self._game.stock_name}\n5% to 95%", xlabel="step", xlim=(0, self._game.steps)
        )
        figure.align_ylabels()
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _quantiles(self, agents: Any) -> Array:
        return np.quantile(self._game.stock(agents), QUANTILES, axis=1)
