import pickle
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmfg import Grid, InputError
from gridmfg.baselines.core.solvers import minimise
from gridmfg.grid import dispatching as regions
from gridmfg.grid.programs import DispatchProgram
from tests.grid.cases import assert_agrees_with_pypower, case_of, case_text, random_case

FIGURES = ("lmp", "generation", "flow", "shed", "spilled", "cost")


def test_the_congested_14_bus_grid_agrees_with_pypower():
    grid = Grid.ieee14(rating=200)
    loads = grid.load * np.random.default_rng(0).uniform(0.5, 1.4, (8, 14))
    assert min(assert_agrees_with_pypower(grid, case_of(grid), load) for load in loads) > 5


# PYPOWER does not converge on 300 buses with linear costs alone; cvxpy checks those below.
@pytest.mark.parametrize(
    ("buses", "seed", "quadratic_share"),
    [*product([8, 30], [2], [1, 0.5, 0]), (300, 2, 1), (300, 2, 0.5)],
)
@pytest.mark.medium
def test_generated_cases_agree_with_pypower(read, buses, seed, quadratic_share):
    case = random_case(buses, seed, quadratic_share)
    grid = read(case_text(case))
    spreads = [
        assert_agrees_with_pypower(grid, case, scale * grid.load) for scale in (1, 1.001, 1.2)
    ]
    assert max(spreads) > 1, "a line binds"


def test_a_large_linear_case_agrees_with_the_program_in_angles(read):
    grid = read(case_text(random_case(300, 2, quadratic_share=0)))
    program, ours = DispatchProgram(grid, grid.load[np.newaxis], 1000), grid.dispatch(grid.load)
    assert minimise(program.cost[0], program.constraints) == pytest.approx(ours.cost, rel=1e-7)
    np.testing.assert_allclose(program.prices()[0], ours.lmp, atol=1e-2)


@pytest.mark.parametrize("quadratic_share", [1, 0.5, 0])
def test_the_cache_is_bounded_and_never_changes_a_result(read, monkeypatch, quadratic_share):
    text = case_text(random_case(12, 3, quadratic_share))
    warm = read(text)
    loads = warm.load * np.random.default_rng(0).uniform(0, 5, (60, 12))
    warm.dispatch(loads[::-1])
    together = warm.dispatch(loads)
    monkeypatch.setattr(regions, "MOST_REGIONS", 2)
    small = read(text)
    for row, load in enumerate(loads):
        for alone in (read(text).dispatch(load), small.dispatch(load)):
            assert all(
                np.array_equal(getattr(alone, f), getattr(together, f)[row]) for f in FIGURES
            )
    assert len(small._dispatcher.regions) == 2 < len(warm._dispatcher.regions)


@given(scale=st.floats(-3, 6), seed=st.integers(0, 99), linear=st.booleans())
def test_any_load_balances_within_the_limits_at_least_cost(scale, seed, linear):
    fields = Grid.ieee14(rating=120).as_dict() | {"min_output": [40] * 14}
    grid = Grid(**fields | ({"quadratic_cost": [0] * 14} if linear else {}))
    load = grid.load * scale * np.random.default_rng(seed).uniform(0, 1, 14)
    ours = grid.dispatch(load, price_cap=500)
    injection = ours.generation + ours.shed - ours.spilled - load
    leaving = np.bincount(grid.line_from, ours.flow, 14) - np.bincount(grid.line_to, ours.flow, 14)
    np.testing.assert_allclose(injection, leaving, atol=1e-5)
    assert np.abs(ours.flow).max() <= 120 + 1e-5
    assert np.abs(ours.lmp).max() <= 500
    assert (ours.shed <= np.maximum(load, 0) + 1e-6).all()

    angle, output, shed = cp.Variable(14), cp.Variable(14), cp.Variable(14)
    incidence = np.eye(14)[grid.line_from] - np.eye(14)[grid.line_to]
    flow = cp.multiply(grid.susceptance, incidence @ angle)
    cost = grid.quadratic_cost / 2 @ output**2 + grid.linear_cost @ output + 500 * cp.norm1(shed)
    limits = [cp.abs(flow) <= 120, output >= 40, output <= 600, angle[0] == 0]
    limits += [shed <= np.maximum(load, 0), -shed <= np.maximum(40 - load, 0)]
    problem = cp.Problem(cp.Minimize(cost), [output + shed - load == incidence.T @ flow, *limits])
    assert ours.cost == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_an_overload_is_shed_and_a_surplus_spilled_at_the_cap():
    grid = Grid.ieee14()
    over, under = grid.dispatch(np.full(14, 700)), grid.dispatch(np.full(14, -10))
    assert (over.shed.sum(), under.spilled.sum()) == pytest.approx((1400, 140))
    np.testing.assert_allclose([over.lmp, -under.lmp], 1000)


def test_the_embedded_lines_are_pglibs(shared_data):
    theirs, ours = (
        Grid.from_matpower(shared_data / "pglib" / "pglib_opf_case14_ieee.m"),
        Grid.ieee14(),
    )
    for name in ("line_from", "line_to", "susceptance"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))


def test_a_grid_pickles_without_its_cache():
    grid = Grid.ieee14()
    before = pickle.dumps(grid)
    grid.dispatch(grid.load)
    assert pickle.dumps(grid) == before
    assert pickle.loads(before) == grid


@pytest.mark.parametrize("load", [np.ones(13), np.ones((2, 2, 14)), np.full(14, np.nan), "high"])
def test_a_bad_load_is_named(load):
    grid = Grid.ieee14()
    grid.dispatch(grid.load)
    with pytest.raises(InputError, match="load must"):
        grid.dispatch(load)
