"""Dispatch of one load or many: from known regions where possible, else from a solver.

Dispatch is affine in the load for as long as the same limits bind. Those loads are a *region*.

A region answers only for loads strictly inside it, where the optimum and its prices are unique.
So no two regions answer for one load, and which of them are known never changes a result.
"""

from dataclasses import dataclass, field
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from gridmfg.errors import InputError
from gridmfg.grid.problem import ColdDispatch, Problem, solve_dispatch
from gridmfg.support.arrays import Array
from gridmfg.support.kernels import kernel

MARGIN = 1e-6
"""In MW and $/MWh: well above the solvers' tolerances."""
MOST_REGIONS = 512
MOST_BYTES = 128_000_000
A_DAY, MOST_BYTES_FOR_A_DAY = 32, 384_000_000
"""A store too small for a day's regions would drop each just before its hour comes again."""


class Region(NamedTuple):
    """Affine maps of (load, 1). `results`, the LMPs, outputs and flows, hold if `tests` > 0."""

    results: Array
    tests: Array


def region_around(problem: Problem, optimum: ColdDispatch) -> Region | None:
    """The region in which the same limits bind; None if they do not determine the optimum."""
    at_low, at_high = optimum.output < problem.low + MARGIN, optimum.output > problem.high - MARGIN
    free = ~(at_low | at_high)
    side = -np.sign(optimum.row_prices) * (np.abs(optimum.row_prices) > MARGIN)
    binds = side != 0
    binds[: problem.areas] = True
    one = np.eye(problem.grid.buses + 1)[-1]
    asked = np.column_stack([problem.rows, problem.centre])

    output = np.outer(np.where(at_high, problem.high, problem.low) * ~free, one)
    active = problem.by_variable[binds][:, free]
    system = np.block(
        [[np.diag(problem.quadratic[free]), -active.T], [active, np.zeros((binds.sum(),) * 2)]]
    )
    if np.linalg.cond(system) > 1e11:
        return None
    met = asked + np.outer(side * problem.width, one) - problem.by_variable @ output
    solved = np.linalg.solve(system, np.vstack([-np.outer(problem.linear[free], one), met[binds]]))
    output[free], prices = np.split(solved, [free.sum()])

    lmp = problem.rows[binds].T @ prices
    profit = (
        problem.injection.T @ lmp
        - problem.quadratic[:, np.newaxis] * output
        - np.outer(problem.linear, one)
    )
    off_centre = (problem.by_variable @ output - asked)[~binds]
    width = np.outer(problem.width[~binds], one)
    tests = np.vstack(
        [
            np.where(at_low[:, np.newaxis], -profit, output - np.outer(problem.low, one))[~at_high],
            np.where(at_high[:, np.newaxis], profit, np.outer(problem.high, one) - output)[~at_low],
            (-side[binds, np.newaxis] * prices)[problem.areas :],
            width - off_centre,
            width + off_centre,
        ]
    )
    net = np.column_stack([-np.eye(problem.grid.buses), problem.must_run])
    net += problem.injection @ output
    generation = np.outer(problem.fixed_output, one)
    np.add.at(generation, problem.device, output)
    flow = problem.shift_factors @ net + np.outer(problem.idle_flow, one)
    return Region(np.vstack([lmp, generation, flow]), tests - MARGIN * one)


class Regions:
    """A bounded store. The least recently used region makes way for a new one."""

    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        results = grid.buses + len(problem.fixed_output) + len(grid.rating)
        tests = 2 * (len(problem.low) + len(problem.rows))
        size = 8 * (grid.buses + 1) * (results + tests)
        least = min(A_DAY, max(1, MOST_BYTES_FOR_A_DAY // size))
        self.capacity = min(MOST_REGIONS, max(least, MOST_BYTES // size))
        # Transposed, so that the loop over results runs along memory.
        self._results = np.empty((self.capacity, grid.buses + 1, results))
        self._tests = np.empty((self.capacity, tests, grid.buses + 1))
        self._test_counts = np.zeros(self.capacity, dtype=np.int64)
        self._last_failed = np.zeros(self.capacity, dtype=np.int64)
        self._order = np.zeros(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._order)

    def add(self, region: Region) -> None:
        slot = len(self) if len(self) < self.capacity else self._order[-1]
        self._order = np.concatenate([[slot], self._order[: self.capacity - 1]]).astype(np.int64)
        self._results[slot] = region.results.T
        self._tests[slot, : len(region.tests)] = region.tests
        self._test_counts[slot], self._last_failed[slot] = len(region.tests), 0

    def fill(self, loads: Array, results: Array, start: int, price_cap: float) -> int:
        """Write the results of rows from `start` on, up to the first that no region holds.

        `results` may have room for only the first of them, which are the LMPs.
        """
        stored = self._results, self._tests, self._test_counts, self._last_failed, self._order
        return _fill(loads, results, start, price_cap, *stored)


@kernel
def _passes(test: Array, load: Array) -> bool:
    total = test[-1]
    for bus in range(len(load)):
        total += test[bus] * load[bus]
    return bool(total > 0)


@kernel
def _fill(
    loads: Array,
    results: Array,
    start: int,
    price_cap: float,
    maps: Array,
    tests: Array,
    test_counts: Array,
    last_failed: Array,
    order: Array,
) -> int:
    buses = loads.shape[1]
    for row in range(start, len(loads)):
        load, found = loads[row], -1
        for rank in range(len(order)):
            slot = order[rank]
            # The test that refused the last load is the likeliest to refuse this one.
            if not _passes(tests[slot, last_failed[slot]], load):
                continue
            found = slot
            for test in range(test_counts[slot]):
                if not _passes(tests[slot, test], load):
                    last_failed[slot], found = test, -1
                    break
            if found >= 0:
                for later in range(rank, 0, -1):
                    order[later] = order[later - 1]
                order[0] = slot
                break
        if found < 0:
            return row
        for at in range(results.shape[1]):
            results[row, at] = maps[found, buses, at]
        for bus in range(buses):
            for at in range(results.shape[1]):
                results[row, at] += maps[found, bus, at] * load[bus]
        for bus in range(buses):
            if not abs(results[row, bus]) < price_cap:
                return row
    return len(loads)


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

    def jax_prices(self, price_cap: float, usual_loads: Array) -> Any:
        """`prices` as a function of the loads that JAX can compile."""
        from gridmfg.grid.jax_dispatch import JaxDispatch

        return JaxDispatch(self.problem, price_cap, usual_loads)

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

    def _from_solver(self, load: Array, optimum: ColdDispatch, price_cap: float) -> Array:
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
