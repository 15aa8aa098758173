from pathlib import Path

import pytest
from matplotlib.image import imread

import gridmfg
from gridmfg.algorithms import training

QUICK = ("run", "--set", "supply=1,-1,0.5", "--steps", "3000")


def table(printed):
    rows = [line.split() for line in printed.splitlines() if "e+" in line or "e-" in line]
    return {name: cells for name, *cells in rows if name.isalpha()}


def test_run_prints_one_table_and_draws_a_figure(command):
    done = command(*QUICK)
    rows = table(done.out)
    assert (done.code, list(rows)) == (0, ["idle", "ppo", "fp", "exact"])
    assert float(rows["idle"][1]) == 1
    assert float(rows["exact"][1]) < 1e-9
    truth = gridmfg.solve(gridmfg.game("PriceFormation-v0", supply=[1, -1, 0.5]))
    assert float(rows["exact"][3]) == pytest.approx(truth.cost, abs=1e-4)
    assert imread("runs/PriceFormation-v0-1/run.png").std() > 0.05


def test_run_takes_the_users_demand(command):
    demand = [30 + hour % 7 for hour in range(48)]
    rows = (f"1-JAN-2022,{period + 1},{value},0" for period, value in enumerate(demand))
    Path("load.csv").write_text("\n".join(["DATE,PERIOD,ND,TSD", *rows]))
    done = command("run", "--learner", "fp", "--demand", "load.csv", "--column", "nd")
    truth = gridmfg.solve(gridmfg.game("PriceFormation-v0", demand=demand))
    assert float(table(done.out)["exact"][3]) == pytest.approx(truth.cost, abs=1e-4)


def test_without_the_extra_it_runs_the_rest_and_names_the_install(command, monkeypatch):
    monkeypatch.setattr(training, "find_spec", lambda name: None)
    done = command(*QUICK)
    assert (done.code, list(table(done.out))) == (0, ["idle", "fp", "exact"])
    assert "pip install torch==2.13.0 '.[train]'" in done.out
    assert "[train]" in command(*QUICK, "--learner", "ppo").err


def test_an_earlier_run_is_kept_unless_asked(command):
    quick = (*QUICK, "--learner", "fp")
    earlier = Path("runs/PriceFormation-v0-1/run.png")
    earlier.parent.mkdir(parents=True)
    earlier.write_text("mine")
    assert "PriceFormation-v0-2" in command(*quick).out
    refused = command(*quick, "--out", earlier.parent)
    assert refused.code == 2
    assert "--overwrite" in refused.err
    assert earlier.read_text() == "mine"
    assert command(*quick, "--out", earlier.parent, "--overwrite").code == 0
    assert list(earlier.parent.iterdir()) == [earlier]
    assert earlier.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["PriceFormaton-v0"], "did you mean 'PriceFormation-v0'"),
        (["[bold]\n\x1b[2J"], "[bold]"),
        (["--set", "wear_cots=2"], "did you mean 'wear_cost'"),
        (["--set", "wear_cost=-1"], "wear_cost must be greater than 0"),
        (["--set", "wear_cost=nan"], "wear_cost must be a finite number"),
        (["--set", "wear_cost"], "NAME=VALUE"),
        (["--learner", "pp0"], "did you mean 'ppo'"),
        (["--steps", "0"], "--steps"),
        (["--steps", "many"], "--steps"),
        (["--step", "5"], "--steps"),
        (["--demand", "absent.csv"], "absent.csv: cannot be read"),
        (["--column", "ND"], "--demand"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing_behind(command, arguments, complaint):
    done = command("run", *arguments)
    assert done.code == 2
    assert complaint in done.err
    assert done.err.count("\n") == 1
    assert "\x1b" not in done.err
    assert not list(Path().iterdir())
