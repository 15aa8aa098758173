"""Dispatch as a program in the generators' outputs (Feng and Liu, equations (1) to (5)).

It is solved here from a cold start: by DAQP for quadratic costs, and by HiGHS for linear ones.
"""

from itertools import pairwise
from typing import NamedTuple

import daqp
import numpy as np

from gridmfg.errors import InputError, NotConverged
from gridmfg.grid.equipment import Equipment
from gridmfg.support.arrays import Array


class Problem:
    """Minimise `quadratic / 2 * x² + linear * x` with `low <= x <= high`, such that for a load `d`

        centre - width <= by_variable @ x - rows @ d <= centre + width.

    A variable is a DC line's flow, a generator's output up to its first kink, or what a generator
    adds between two kinks. The first `areas` rows balance the synchronous areas, with width 0.
    Each other row is a line that has a limit.

    Attributes:
        device: (variables,), the generator of each or, numbered on from those, its DC line.
        shift_factors: (lines, buses). Flows are `shift_factors @ net injection + idle_flow`.
        must_run: (buses,), the net injection where `x` and the load are 0.
        injection: (buses, variables), what one unit of each variable adds to that.
        fixed_output: (devices,), of those that have no variable.
    """

    def __init__(self, grid: Equipment) -> None:
        self.grid = grid
        self.shift_factors, self.idle_flow = _shift_factors(grid)
        self.device, self.low, self.high, self.quadratic, self.linear = _variables(grid)
        generators = len(grid.generator_bus)
        by_device = np.hstack([np.eye(grid.buses)[:, grid.generator_bus], grid.dc_injection])
        self.injection = by_device[:, self.device]
        self.fixed_output = np.concatenate([grid.min_output, grid.dc_min_flow])
        self.fixed_output[self.device] = 0
        self.must_run = (
            grid.at_buses(self.fixed_output[:generators])
            + grid.dc_injection @ self.fixed_output[generators:]
            - grid.fixed_draw
        )

        area = grid.synchronous_area
        self.areas = int(area.max()) + 1
        lines, low, high = _limited_lines(grid)
        balanced = np.zeros(self.areas)
        self.rows = np.vstack([np.eye(self.areas)[:, area], self.shift_factors[lines]])
        self.centre = np.concatenate([balanced, (low + high) / 2 - self.idle_flow[lines]])
        self.centre -= self.rows @ self.must_run
        self.width = np.concatenate([balanced, (high - low) / 2])
        self.by_variable = self.rows @ self.injection


def _variables(grid: Equipment) -> list[Array]:
    """The arrays `device`, `low`, `high`, `quadratic` and `linear` of a `Problem`."""
    found = []
    for at in np.flatnonzero(grid.max_output > grid.min_output):
        low, high, quadratic = grid.min_output[at], grid.max_output[at], grid.quadratic_cost[at]
        own = grid.kink_generator == at
        kinks, rises = grid.kink_output[own], grid.kink_rise[own]
        edges = np.unique([low, *kinks.clip(low, high), high])
        # Costs are convex, so the cheapest dispatch fills a generator's segments in order.
        for start, end in pairwise(edges):
            origin = 0 if start == low else start
            slope = grid.linear_cost[at] + rises[kinks <= start].sum() + quadratic * origin
            found.append((at, start - origin, end - origin, quadratic, slope))
    for at in np.flatnonzero(grid.dc_max_flow > grid.dc_min_flow):
        device = len(grid.generator_bus) + at
        found.append((device, grid.dc_min_flow[at], grid.dc_max_flow[at], 0.0, 0.0))
    return list(map(np.array, zip(*found, strict=True)))


def _limited_lines(grid: Equipment) -> tuple[Array, Array, Array]:
    """Positions and flow limits. Of lines in parallel, the first takes on the limits of all.

    They could otherwise bind together, which leaves their multipliers undetermined.
    """
    low, high = grid.flow_limits()
    first_between: dict[frozenset[int], int] = {}
    for line in np.flatnonzero(np.isfinite(high)).tolist():
        ends = frozenset((grid.line_from[line], grid.line_to[line]))
        first = first_between.setdefault(ends, line)
        if first != line:
            angles = np.array([low[line], high[line]]) / grid.susceptance[line]
            angles += grid.phase_shift[line]
            angles *= 1 if grid.line_from[line] == grid.line_from[first] else -1
            flows = grid.susceptance[first] * (angles - grid.phase_shift[first])
            low[first], high[first] = max(low[first], flows.min()), min(high[first], flows.max())
            if low[first] > high[first]:
                raise InputError(f"lines {first + 1} and {line + 1} cannot both keep their limits")
    lines = np.array(list(first_between.values()), dtype=np.intp)
    return lines, low[lines], high[lines]


def _shift_factors(grid: Equipment) -> tuple[Array, Array]:
    lines = np.arange(len(grid.rating))
    incidence = np.zeros((len(lines), grid.buses))
    incidence[lines, grid.line_from] += 1
    incidence[lines, grid.line_to] -= 1
    by_angle = grid.susceptance[:, np.newaxis] * incidence
    factors, free = np.zeros_like(incidence), np.delete(np.arange(grid.buses), grid.reference_buses)
    try:
        admittance = (incidence.T @ by_angle)[np.ix_(free, free)]
        factors[:, free] = np.linalg.solve(admittance, by_angle[:, free].T).T
    except np.linalg.LinAlgError:
        raise InputError("the lines' reactances cancel, so flows are not determined") from None
    factors[np.abs(factors) < 1e-13] = 0
    shifted = -grid.susceptance * grid.phase_shift
    return factors, shifted - factors @ (incidence.T @ shifted)


_DAQP_OPTIMAL, _DAQP_INFEASIBLE, _DAQP_EQUALITY = 1, -1, 5


class ColdDispatch(NamedTuple):
    """`output` holds the problem's variables, and `row_prices` @ `Problem.rows` are the LMPs.

    `shed` is negative where a surplus is spilled.
    """

    output: Array
    row_prices: Array
    shed: Array


class _Program(NamedTuple):
    quadratic: Array
    linear: Array
    low: Array
    high: Array
    matrix: Array
    row_low: Array
    row_high: Array


def solve_dispatch(problem: Problem, load: Array, price_cap: float) -> ColdDispatch:
    """Shedding triples the program, so it is tried only when generators alone will not do."""
    centre, grid = problem.centre + problem.rows @ load, problem.grid
    limits = centre - problem.width, centre + problem.width
    plain = _Program(
        problem.quadratic, problem.linear, problem.low, problem.high, problem.by_variable, *limits
    )
    found = _solve(plain)
    if found is not None and np.abs(found[1] @ problem.rows).max() <= price_cap:
        return ColdDispatch(*found, np.zeros(grid.buses))

    none = np.zeros(2 * grid.buses)
    found = _solve(
        _Program(
            np.concatenate([problem.quadratic, none]),
            np.concatenate([problem.linear, none + price_cap]),
            np.concatenate([problem.low, none]),
            np.concatenate([problem.high, *grid.shedding_limits(load)]),
            np.hstack([problem.by_variable, problem.rows, -problem.rows]),
            *limits,
        )
    )
    if found is None:
        raise InputError("no dispatch keeps the lines within their limits, even with all load shed")
    output, shed, spilled = np.split(found[0], len(problem.low) + np.array([0, grid.buses]))
    return ColdDispatch(output, found[1], shed - spilled)


def _solve(program: _Program) -> tuple[Array, Array] | None:
    """The minimiser and the rows' prices; None if it is infeasible."""
    if program.quadratic.any():
        status, *found = _solve_with_daqp(program)
        if status == _DAQP_OPTIMAL and _is_optimal(program, *found):
            return found[0], found[1]
    try:
        return _solve_with_highs(program)
    except NotConverged:
        return _solve_by_proximal_points(program)


def _solve_with_daqp(program: _Program) -> tuple[int, Array, Array]:
    variables = len(program.low)
    sense = np.zeros(variables + len(program.matrix), dtype=np.intc)
    sense[variables:][program.row_low == program.row_high] = _DAQP_EQUALITY
    point, _, status, info = daqp.solve(
        np.diag(program.quadratic),
        program.linear.copy(),
        program.matrix,
        np.concatenate([program.high, program.row_high]),
        np.concatenate([program.low, program.row_low]),
        sense,
        primal_tol=1e-8,
    )
    return status, point, -info["lam"][variables:]


def _solve_by_proximal_points(program: _Program) -> tuple[Array, Array] | None:
    """Slow but sure: linear costs are curved slightly around the last solution, until it stays."""
    curvature, point = np.maximum(program.quadratic, 1e-3), np.clip(0, program.low, program.high)
    for _ in range(1000):
        linear = program.linear - (curvature - program.quadratic) * point
        status, point, prices = _solve_with_daqp(
            program._replace(quadratic=curvature, linear=linear)
        )
        if status == _DAQP_INFEASIBLE:
            return None
        if status != _DAQP_OPTIMAL:
            break
        if _is_optimal(program, point, prices):
            return point, prices
    raise NotConverged("the dispatch failed: neither HiGHS nor DAQP solves it")


def _is_optimal(program: _Program, point: Array, prices: Array) -> bool:
    """Optimality conditions, since DAQP regularises a cost that is not strictly convex."""
    gradient = program.quadratic * point + program.linear - prices @ program.matrix
    rows = program.matrix @ point
    residuals = (
        point - np.clip(point - gradient, program.low, program.high),
        rows - np.clip(rows - prices, program.row_low, program.row_high),
    )
    return all(np.abs(residual).max() < 1e-5 for residual in residuals)


def _solve_with_highs(program: _Program) -> tuple[Array, Array] | None:
    import highspy
    from scipy.sparse import csc_array

    highs, matrix = highspy.Highs(), csc_array(program.matrix)
    highs.silent()
    highs.setOptionValue("qp_regularization_value", 1e-12)
    highs.setOptionValue("qp_iteration_limit", 100_000)
    model = highspy.HighsModel()
    lp, hessian = model.lp_, model.hessian_
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.linear, program.low, program.high
    lp.row_lower_, lp.row_upper_ = program.row_low, program.row_high
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.quadratic.any():
        diagonal = csc_array(np.diag(program.quadratic))
        hessian.dim_, hessian.value_ = lp.num_col_, diagonal.data
        hessian.start_, hessian.index_ = diagonal.indptr, diagonal.indices
    highs.passModel(model)
    highs.run()
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return None
    if status != highspy.HighsModelStatus.kOptimal:
        raise NotConverged(highs.modelStatusToString(status))
    solution = highs.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)
