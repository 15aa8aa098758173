"""Dispatch as a program in the generators' outputs (Feng and Liu, equations (1) to (5))."""

from typing import TYPE_CHECKING

import numpy as np

from gridmfg.arrays import Array
from gridmfg.errors import InputError

if TYPE_CHECKING:
    from gridmfg.grid.network import Grid


class Problem:
    """Minimise the cost of the `movable` generators, such that for the load `d`

        centre - width <= rows @ (injection - d) <= centre + width.

    Row 0 is the balance, with width 0. Each other row is a line that has a limit.

    Attributes:
        shift_factors: (lines, buses). Flows are `shift_factors @ net injection + idle_flow`.
        must_run: (buses,), what the other generators inject, less shunts.
        by_generator: (rows, movable), the columns of `rows` at the movable generators' buses.
    """

    def __init__(self, grid: "Grid") -> None:
        self.grid = grid
        self.shift_factors, self.idle_flow = _shift_factors(grid)
        self.movable = np.flatnonzero(grid.max_output > grid.min_output)
        self.bus = grid.generator_bus[self.movable]
        self.low, self.high = grid.min_output[self.movable], grid.max_output[self.movable]
        self.quadratic = grid.quadratic_cost[self.movable]
        self.linear = grid.linear_cost[self.movable]
        self.fixed_output = np.where(grid.max_output > grid.min_output, 0, grid.min_output)
        self.must_run = np.bincount(grid.generator_bus, self.fixed_output, grid.buses) - grid.shunt

        # Twin lines would bind together, and leave their multipliers undetermined.
        limits = np.column_stack([self.shift_factors, self.idle_flow, grid.rating])
        limited = np.flatnonzero((grid.rating > 0) & (grid.susceptance != 0))
        limited = limited[
            np.sort(np.unique(limits[limited].round(10), axis=0, return_index=True)[1])
        ]
        self.rows = np.vstack([np.ones(grid.buses), self.shift_factors[limited]])
        self.centre = np.concatenate([[0], -self.idle_flow[limited]]) - self.rows @ self.must_run
        self.width = np.concatenate([[0], grid.rating[limited]])
        self.by_generator = np.ascontiguousarray(self.rows[:, self.bus])


def _shift_factors(grid: "Grid") -> tuple[Array, Array]:
    """With bus 0 as the reference, which changes no balanced flow and no price."""
    lines = np.arange(len(grid.rating))
    incidence = np.zeros((len(lines), grid.buses))
    incidence[lines, grid.line_from] += 1
    incidence[lines, grid.line_to] -= 1
    by_angle = grid.susceptance[:, np.newaxis] * incidence
    factors = np.zeros_like(incidence)
    try:
        factors[:, 1:] = np.linalg.solve((incidence.T @ by_angle)[1:, 1:], by_angle[:, 1:].T).T
    except np.linalg.LinAlgError:
        raise InputError("the lines' reactances cancel, so flows are not determined") from None
    factors[np.abs(factors) < 1e-13] = 0
    shifted = -grid.susceptance * grid.phase_shift
    return factors, shifted - factors @ (incidence.T @ shifted)
