"""Reading a case: from text, binary files and dicts."""

import copy
import json

import numpy as np
import pytest
from pypower.api import case30
from scipy.io import savemat
from scipy.sparse import csc_array
from scipy.sparse.csgraph import connected_components

import gridmfg
from gridmfg import Grid, InputError
from gridmfg.grid.equipment import _components
from tests.grid.cases import assert_agrees_with_pypower, case_text, random_case, two_buses


def test_a_case_from_windows_reads_like_a_clean_one(read):
    text = case_text(random_case(6, 0))
    messy = "% Réseau d'été\n%{\nmpc.bus = [1 2];\n%}\n" + text.replace(";\n\t", "; ").replace(
        "\t", ", "
    )
    for encoding in ("utf-8-sig", "cp1252", "utf-16"):
        assert read(messy.replace("\n", "\r\n"), encoding) == read(text)


def test_an_isolated_bus_is_left_out(read):
    case = random_case(6, 0)
    case["bus"][1, 1] = 4
    assert read(case_text(case)).bus_ids.tolist() == np.delete(case["bus"][:, 0], 1).tolist()


@pytest.mark.parametrize("case", [random_case(6, 0), two_buses()])
def test_every_form_of_a_case_gives_the_same_grid(read, tmp_path, case):
    grid, before, path = read(case_text(case)), copy.deepcopy(case), tmp_path / "case.mat"
    assert Grid.from_matpower(case) == gridmfg.game("Prosumer-v0", grid=case).grid == grid
    np.testing.assert_equal(case, before)
    for variables in ({"mpc": case}, {"mine": case, "note": "x"}, case):
        savemat(path, variables, do_compression=True)
        assert Grid.from_matpower(path) == grid
    path.write_text(json.dumps(case, default=np.ndarray.tolist))
    assert Grid.from_matpower(path) == grid


def test_a_pypower_case_with_buses_from_zero():
    case = case30()
    case["bus"][:, 0] -= 1
    case["gen"][:, 0] -= 1
    case["branch"][:, :2] -= 1
    grid = Grid.from_matpower(case)
    assert_agrees_with_pypower(grid, case30(), grid.load)


@pytest.mark.parametrize(
    "conversion",
    [
        """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ... % names
               VA, BASE_KV] = idx_bus;
           [~, ~, R, X] = idx_brch;
           volts = mpc.bus(1, BASE_KV) * 1e3;  power = mpc.baseMVA * 1e6;
           mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / (volts^2 / power);
           mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
           pf = 0.8;
           mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
           mpc.bus(:, PD) = mpc.bus(:, PD) * pf;""",
        """define_constants
           disp('100% [done');
           mpc.bus(:,PD) = 8e-4 .* mpc.bus(:,PD)
           mpc.branch(:,4) = mpc.branch(:,BR_X) ./ 1.21, return
           mpc.bus(:,PD) = 0;""",
        """z = 1.21; mpc.branch(:, 3:4) = mpc.branch(:, 3:4) ./ z;
           power = 3:4; pf = 0.8;
           mpc.bus(:, power) = mpc.bus(:, 3) * [pf sin(acos(pf))] / 1e3;""",
        """mpc.branch(:, [3:4, end]) = mpc.branch(:, [3:4, end]) .* [1, 1/1.21, 1];
           mpc.bus(:, 4) = 0.6;
           mpc.bus(:,3) = mpc.bus(:,3) .* sin(acos(mpc.bus(:,4))) ./ (mpc.bus(:,4).^0 * 1e3);""",
    ],
)
def test_units_are_converted_as_the_case_says(read, conversion):
    case = two_buses()
    case["bus"][1, 2], case["branch"][0, 3] = 125_000, 0.242
    grid = read(case_text(case) + conversion)
    assert (*grid.load, *grid.susceptance) == pytest.approx((0, 100, 500))


def test_fields_that_are_not_used_are_named_unless_they_are_labels(read, caplog):
    text = case_text(two_buses()) + "mpc.bus_name = {'a%;';\n'b}'};\nmpc.A = [];\n"
    assert read(text) == read(text + "mpc.ramps = [1 2];")
    assert caplog.messages == ["the dispatch does not use the case's mpc.ramps"]


def test_a_binary_case_or_a_dict_that_cannot_be_used_is_named(tmp_path):
    path = tmp_path / "case.mat"
    for extra in ({"A": csc_array([[0, 0, 1.0, 0]])}, {"if": {"map": np.ones((1, 2))}}):
        savemat(path, {"mpc": two_buses() | extra})
        for source in (path, two_buses() | extra):
            with pytest.raises(InputError, match=f"mpc.{next(iter(extra))}"):
                Grid.from_matpower(source)
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError, match="damaged"):
        Grid.from_matpower(path)
    with pytest.raises(InputError, match="is not a matrix"):
        Grid.from_matpower(two_buses() | {"gen": "none"})


@pytest.mark.parametrize(
    ("matrix", "place", "value", "complaint"),
    [
        ("branch", np.s_[:, 10], 0, "disconnected"),
        ("branch", np.s_[2, 3], 0, "line 3 has a reactance of 0"),
        ("branch", np.s_[0, 0], 999, "line 1 is at bus 999"),
        ("bus", np.s_[:2, 0], 7, "bus 7 twice"),
        ("bus", np.s_[1, 2], np.nan, "row 2 of mpc.bus holds NaN"),
        ("gen", np.s_[1, 9], 999, "generator 2 has a minimum above its maximum"),
        ("gen", np.s_[:, 7], 0, "no generator in service"),
        ("gencost", np.s_[0, 0], 3, "unsupported cost model"),
        ("branch", np.s_[1, 11:13], (9, 3), "line 2 has a minimum angle above"),
        ("gencost", np.s_[0, 3], 4, "fewer coefficients"),
        ("gencost", np.s_[0, 4], -1, "not convex"),
    ],
)
def test_a_bad_case_is_named(read, matrix, place, value, complaint):
    case = random_case(6, 0)
    case[matrix][place] = value
    with pytest.raises(InputError, match=rf"case\.m: .*{complaint}"):
        read(case_text(case))


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda text: text[:-20], "mpc.gencost"),
        (lambda text: text.replace("\t230.0", "", 1), "row 1 of mpc.bus has 12 numbers"),
        (lambda text: text.replace("230.0", "kV", 1), "row 1 of mpc.bus is not all numbers"),
        (lambda text: text + "mpc.branch(:, 4) = mpc.branch(:, 4) / ohms;", "with code"),
        (lambda text: text + "k = 2; k = rand; mpc.bus(:, 3) = k;", "with code"),
        (lambda text: text + "k = 2; k(1) = 3; mpc.bus(:, 3) = k;", "with code"),
        (lambda text: text + "k = 2; if flag, k = 3; end; mpc.bus(:, 3) = k;", "with code"),
        (lambda text: text + "for k = 1:2\nmpc.bus(:, 3) = mpc.bus(:, 3) * 2;\nend", "with code"),
        (lambda text: text + "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);", "with code"),
        (lambda text: text + "mpc.bus(:, 3) = mpc.bus(:, 3) / 0;", "with code"),
        (lambda text: text + "mpc.bus(:, 3) = 2^3^2;", "with code"),
        (lambda text: text + "mpc.bus(:, 3) = 9^(9^(9^9));", "with code"),
        (lambda text: text + "mpc.bus(:, 3) = print(1);", "with code"),
        (lambda text: text + "mpc.bus(:, 3:3:6) = 1;", "with code"),
        (lambda text: text + "mpc.bus(:, [4 -1]) = 1;", "with code"),
        (lambda text: text + "mpc.bus(:, 99) = 1;", "with code"),
        (lambda text: text + "mpc.bus(:, 3) *= 2;", "with code"),
        (lambda text: text + "eval('mpc.bus(:, 3) = 0');", "with code"),
        (lambda text: text + "double_the_load;", "with code"),
        (lambda text: text + "mpc.A = sparse(1, 3, 1); mpc.u = 0.6;", "mpc.A"),
        (lambda text: text + "mpc.if.map = [1 1]; mpc.if.lims = [1 -7 7];", "mpc.if"),
        (lambda text: text + "mpc.reserves.req = 150;", "mpc.reserves"),
        (lambda text: text.replace("gencost", "note"), "no costs .mpc.gencost"),
        (lambda text: text + "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;", "mpc.bus with code"),
        (lambda text: text + "mpc = scale_load(2, mpc);", "mpc with code"),
        (lambda text: text + "mpc.gencost = mpc.gencost * 2;", "mpc.gencost with code"),
        (lambda text: text.replace("];", "] / 1e3;", 1), "mpc.bus with code"),
        (lambda text: text.replace("baseMVA", "base"), "baseMVA"),
    ],
)
def test_a_malformed_file_is_named(read, spoil, complaint):
    with pytest.raises(InputError, match=complaint):
        read(spoil(case_text(random_case(6, 0))))


def test_islands_need_a_reference_bus_and_a_generator_each():
    one = two_buses()
    other = {name: one[name].copy() for name in ("bus", "gen", "branch", "gencost")}
    other["bus"][:, 0] += 10
    other["gen"][:, 0] += 10
    other["branch"][:, :2] += 10
    other["bus"][:, 2] /= 2
    both = one | {name: np.vstack([one[name], rows]) for name, rows in other.items()}
    grids = [Grid.from_matpower(case) for case in (one, one | other, both)]
    *apart, together = (grid.dispatch(grid.load).lmp for grid in grids)
    np.testing.assert_allclose(together, np.concatenate(apart))
    both["bus"][2:, 1] = 1
    with pytest.raises(InputError, match="joins bus 11 to a reference bus"):
        Grid.from_matpower(both)
    both["gen"][len(one["gen"]) :, 7] = 0
    with pytest.raises(InputError, match="joins bus 11 to a generator"):
        Grid.from_matpower(both)


def test_a_dispatch_on_which_both_solvers_fail_is_still_found(read):
    grid = read(case_text(random_case(100, 86, 0.1)))
    found, nearby = (grid.dispatch(scale * grid.load) for scale in (4, 4.0001))
    assert found.generation.sum() + found.shed.sum() - found.spilled.sum() == pytest.approx(
        4 * grid.load.sum() + grid.shunt.sum()
    )
    assert nearby.cost - found.cost == pytest.approx(1e-4 * found.lmp @ grid.load, rel=1e-3)


@pytest.mark.parametrize("lines", [0, 20, 40, 80])
def test_the_islands_are_those_that_scipy_finds(lines):
    for start, end in np.random.default_rng(lines).integers(50, size=(20, 2, lines)):
        graph = csc_array((np.ones(lines), (start, end)), shape=(50, 50))
        expected = connected_components(graph, directed=False)[1]
        np.testing.assert_array_equal(_components(start, end, 50), expected)
