"""Dispatch of one load or many: from known regions where possible, else from a solver."""

from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import numpy as np

from gridmfg.errors import InputError
from gridmfg.grid.problem import Problem
from gridmfg.grid.regions import Regions, region_around
from gridmfg.grid.solvers import Optimum, solve_dispatch
from gridmfg.support.arrays import Array
from gridmfg.support.kernels import kernel


@dataclass(frozen=True, eq=False)
class Dispatch:
    """For a batch of loads, each figure has the batch's axis first.

    Attributes:
        lmp: (buses,), the marginal cost of load in $/MWh, within the price cap.
        generation: (generators,) MW.
        flow: (lines,) MW, from each line's first bus.
        shed: (buses,) MW of load that is not served.
        spilled: (buses,) MW of surplus that cannot be used.
        cost: $ an hour: of generation, plus the price cap for each MW shed or spilled.
        dc_flow: (DC lines,) MW, from each DC line's first bus.
    """

    lmp: Array
    generation: Array
    flow: Array
    shed: Array
    spilled: Array
    cost: Any
    dc_flow: Array = field(default_factory=lambda: np.zeros(0))


class Dispatcher:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.regions = problem, Regions(problem)
        self._lock = Lock()

    def dispatch(self, load: Array, price_cap: float) -> Dispatch:
        """`load` is float64 and contiguous, (buses,) or (batch, buses)."""
        grid = self.problem.grid
        loads, first_dc_line = load.reshape(-1, grid.buses), grid.buses + len(grid.generator_bus)
        first_line = first_dc_line + len(grid.dc_to)
        results = np.empty((len(loads), first_line + len(grid.rating)))
        shed, spilled = np.zeros(loads.shape), np.zeros(loads.shape)
        cost = np.zeros(len(loads))
        with self._lock:
            row = self.regions.fill(loads, results, 0, price_cap)
            while row < len(loads):
                unserved = self._solve(loads[row : row + 1], results[row : row + 1], price_cap)
                shed[row], spilled[row] = np.maximum(unserved, 0), np.maximum(-unserved, 0)
                cost[row] = price_cap * np.abs(unserved).sum()
                row = self.regions.fill(loads, results, row + 1, price_cap)
        lmp, generation = results[:, : grid.buses], results[:, grid.buses : first_dc_line]
        dc_flow, flow = results[:, first_dc_line:first_line], results[:, first_line:]
        _add_costs(cost, generation, grid.quadratic_cost, grid.linear_cost, grid.fixed_cost)
        if len(grid.kink_rise):
            above = np.maximum(generation[:, grid.kink_generator] - grid.kink_output, 0)
            cost += (above * grid.kink_rise).sum(axis=1)
        if load.ndim == 2:
            return Dispatch(lmp, generation, flow, shed, spilled, cost, dc_flow)
        return Dispatch(lmp[0], generation[0], flow[0], shed[0], spilled[0], cost[0], dc_flow[0])

    def prices(self, loads: Array, price_cap: float) -> tuple[Array, Array, Array]:
        """For loads (batch, buses): the LMPs, and the totals (batch, 1) shed and spilled."""
        lmp = np.empty(loads.shape)
        with self._lock:
            is_known = self.regions.fill(loads, lmp, 0, price_cap) == len(loads)
        if is_known:  # No region sheds or spills.
            return lmp, np.zeros((len(loads), 1)), np.zeros((len(loads), 1))
        found = self.dispatch(loads, price_cap)
        shed, spilled = (each.sum(axis=1, keepdims=True) for each in (found.shed, found.spilled))
        return found.lmp.copy(), shed, spilled

    def jax_prices(self, price_cap: float) -> Any:
        """`prices` as a function of the loads that JAX can compile."""
        from gridmfg.grid.jax_dispatch import JaxDispatch

        return JaxDispatch(self.problem, price_cap)

    def _solve(self, load: Array, result: Array, price_cap: float) -> Array:
        """Write the result of one row, and return what is shed."""
        if not np.isfinite(load).all():
            raise InputError("load must hold no NaN or infinity")
        optimum = solve_dispatch(self.problem, load[0], price_cap)
        region = None if optimum.shed.any() else region_around(self.problem, optimum)
        if region is not None and (region.tests @ np.append(load, 1) > 0).all():
            # Answer through the region, so that a first call and a later one agree to the bit.
            self.regions.add(region)
            if self.regions.fill(load, result, 0, price_cap):
                return optimum.shed
        result[0] = self._from_solver(load[0], optimum, price_cap)
        return np.where(np.abs(optimum.shed) > 1e-7, optimum.shed, 0)

    def _from_solver(self, load: Array, optimum: Optimum, price_cap: float) -> Array:
        problem = self.problem
        generation = problem.fixed_output.copy()
        np.add.at(generation, problem.device, np.clip(optimum.output, problem.low, problem.high))
        net = problem.injection @ optimum.output + problem.must_run
        flow = problem.shift_factors @ (net + optimum.shed - load) + problem.idle_flow
        # Where all load is shed already, one more MW is shed too, and costs the cap.
        lmp = np.clip(optimum.row_prices @ problem.rows, -price_cap, price_cap)
        return np.concatenate([lmp, generation, flow])


@kernel
def _add_costs(
    cost: Array, generation: Array, quadratic: Array, linear: Array, fixed: Array
) -> None:
    for row in range(len(cost)):
        for at in range(len(linear)):
            output = generation[row, at]
            cost[row] += (quadratic[at] / 2 * output + linear[at]) * output + fixed[at]
