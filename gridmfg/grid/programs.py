"""Dispatch as part of a larger convex program, in voltage angles, which keeps it sparse."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from gridmfg.arrays import Array
from gridmfg.grid.network import Grid


class DispatchProgram(NamedTuple):
    """`cost` is (periods,) in $ an hour. The first of the `constraints` balances each bus."""

    cost: Any
    constraints: list[Any]

    def prices(self) -> Array:
        """(periods, buses), once solved: the objective's slope in each demand."""
        return np.asarray(self.constraints[0].dual_value)


def dispatch_program(grid: Grid, demand: Any, price_cap: float) -> DispatchProgram:
    """For a `demand` (periods, buses) that is an array or an affine expression."""
    periods, place = demand.shape[0], csr_array(eye_array(grid.buses))
    limits = [np.tile(each, (periods, 1)) for each in (grid.min_output, grid.max_output)]
    output = cp.Variable(limits[0].shape, bounds=limits)
    shed, spilled = (cp.Variable(demand.shape, nonneg=True) for _ in range(2))
    injection = output @ place[grid.generator_bus] + shed - spilled
    constraints = []
    if grid.susceptance.any():
        scale = np.abs(grid.susceptance).mean()
        angle, incidence = cp.Variable(demand.shape), place[grid.line_from] - place[grid.line_to]
        flow = angle @ (incidence.T @ diags_array(grid.susceptance / scale))
        flow -= np.tile(grid.susceptance * grid.phase_shift, (periods, 1))
        injection -= flow @ incidence
        limited = np.flatnonzero(grid.rating)
        constraints.append(angle[:, 0] == 0)
        if len(limited):
            rating = np.tile(grid.rating[limited], (periods, 1))
            constraints += [flow[:, limited] <= rating, flow[:, limited] >= -rating]
    cost = cp.square(output) @ (grid.quadratic_cost / 2) + output @ grid.linear_cost
    cost += price_cap * cp.sum(shed + spilled, axis=1) + grid.fixed_cost.sum()
    balance = demand + np.tile(grid.shunt, (periods, 1)) - injection == 0
    return DispatchProgram(cost, [balance, *constraints])
