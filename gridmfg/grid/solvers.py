"""One dispatch from a cold start: DAQP for quadratic costs, HiGHS for linear ones."""

from typing import NamedTuple

import daqp
import highspy
import numpy as np
from scipy.sparse import csc_array

from gridmfg.errors import InputError, NotConverged
from gridmfg.grid.problem import Problem
from gridmfg.support.arrays import Array

_DAQP_OPTIMAL, _DAQP_INFEASIBLE, _DAQP_EQUALITY = 1, -1, 5


class Optimum(NamedTuple):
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


def solve_dispatch(problem: Problem, load: Array, price_cap: float) -> Optimum:
    """Shedding triples the program, so it is tried only when generators alone will not do."""
    centre, grid = problem.centre + problem.rows @ load, problem.grid
    limits = centre - problem.width, centre + problem.width
    plain = _Program(
        problem.quadratic, problem.linear, problem.low, problem.high, problem.by_variable, *limits
    )
    found = _solve(plain)
    if found is not None and np.abs(found[1] @ problem.rows).max() <= price_cap:
        return Optimum(*found, np.zeros(grid.buses))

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
    return Optimum(output, found[1], shed - spilled)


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
