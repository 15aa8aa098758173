import json
from pathlib import Path

import pytest
from matplotlib.image import imread

import gridmfg
from gridmfg.algorithms import registry
from gridmfg.leaderboard.config import read_experiment
from tests.grid.cases import case_text, random_case

CONFIGS = Path(__file__).parents[2] / "configs"
QUICK = ("run", "--set", "supply=1,-1,0.5", "--steps", "3000")


def table(printed):
    rows = [line.split() for line in printed.splitlines() if "e+" in line or "e-" in line]
    return {name: cells for name, *cells in rows if name.isalpha()}


def test_run_prints_one_table_and_draws_a_figure(command):
    done = command(*QUICK)
    rows = table(done.out)
    assert (done.code, list(rows)) == (0, ["idle", "rule", "ppo", "fp", "exact"])
    assert float(rows["idle"][1]) == 1
    assert float(rows["exact"][1]) < 1e-9
    truth = gridmfg.solve(gridmfg.game("PriceFormation-v0", supply=[1, -1, 0.5]))
    assert float(rows["exact"][3]) == pytest.approx(truth.cost, abs=1e-4)
    assert imread("runs/PriceFormation-v0-1/run.png").std() > 0.05


@pytest.mark.slow
def test_run_takes_the_users_demand(command):
    demand = [30 + hour % 7 for hour in range(48)]
    rows = (f"1-JAN-2022,{period + 1},{value},0" for period, value in enumerate(demand))
    Path("load.csv").write_text("\n".join(["DATE,PERIOD,ND,TSD", *rows]))
    done = command("run", "--learner", "fp", "--demand", "load.csv", "--column", "nd")
    truth = gridmfg.solve(gridmfg.game("PriceFormation-v0", demand=demand))
    assert float(table(done.out)["exact"][3]) == pytest.approx(truth.cost, abs=1e-4)


def test_without_the_extra_it_runs_the_rest_and_names_the_install(command, monkeypatch):
    monkeypatch.setattr(registry, "find_spec", lambda name: None)
    done = command(*QUICK)
    assert (done.code, list(table(done.out))) == (0, ["idle", "rule", "fp", "exact"])
    assert 'pip install torch==2.13.0 "gridmfg[train]"' in done.out
    assert "[train]" in command(*QUICK, "--learner", "ppo").err


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fitted-q may be far")
@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*-*.toml")), ids=lambda path: path.stem)
def test_each_config_runs_on_a_tiny_budget(command, config, monkeypatch):
    monkeypatch.setattr("gridmfg.baselines.dsm.baseline.PAIRS", 16)
    monkeypatch.setattr("gridmfg.baselines.dsm.estimation.LARGEST_SAMPLE", 128)
    monkeypatch.setattr("gridmfg.leaderboard.jobs.CURVE_POINTS", 2)
    experiment = read_experiment(config)
    # A comparison is half of the time. It is drawn for every learner, and for every task.
    if experiment.learners != ["ppo"] and experiment.tasks != ["EVCharging-v0"]:
        monkeypatch.setattr("gridmfg.cli.trial._draw_comparison", lambda training, path: None)
    exact = experiment.learners in (["fp"], ["fixed-point"])
    done = command(
        "run", config, "--steps", 6000, "--out", "out", *["--setting", "iterations=2"] * exact
    )
    assert done.code == 0
    assert len(list(Path("out").rglob("policy.npz"))) == len(experiment.tasks)


def test_a_config_from_windows_finds_its_files_beside_it(command):
    Path("study").mkdir()
    Path("study/load.csv").write_text("\n".join(str(30 + hour % 7) for hour in range(24)))
    Path("study/case.m").write_text(case_text(random_case(5, 0)))
    text = (
        '# Été\ntask = "Prosumer-v0"\nlearner = "fp"\nsteps = 1e4\n[settings.fp]\niterations = 2\n'
    )
    text += '[parameters]\ndemand = "load.csv"\ngrid = "case.m"\nstorage = 5\n'
    Path("study/mine.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert command("run", "study/mine.toml", "--out", "out").code == 0
    (stored,) = Path("out").rglob("result.json")
    game = gridmfg.game("Prosumer-v0", **json.loads(stored.read_text())["parameters"])
    assert game == gridmfg.game(
        "Prosumer-v0", demand="study/load.csv", grid="study/case.m", storage=5
    )
    assert game.load[6, 0] / game.load[0, 0] == pytest.approx(36 / 30)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('tasks = "DSM-v0"', "learners is missing"),
        ('tasks = "DSM-v0"\nlearners = "fp"\nseedz = 1', "did you mean 'seeds'"),
        ('tasks = "DSM-v0"\nlearners = "fp"\n[settings.pf]', "did you mean 'fp'"),
        ('tasks = "DSM-v0"\nlearners = "beliefs"', "cannot play"),
        ("format_version = 2", "format version 2"),
        ("tasks = [", "not valid TOML"),
    ],
)
def test_a_bad_config_is_named(command, text, complaint):
    Path("bad.toml").write_text(text)
    for arguments in (["run", "bad.toml"], ["bench", "bad.toml", "--out", "out"]):
        assert complaint in command(*arguments).err
    assert not Path("out").exists()


def test_ctrl_c_keeps_the_latest_policy(command, monkeypatch):
    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr("gridmfg.cli.trial.bar", lambda *_: interrupt)
    assert command("run", "--learner", "fp", "--out", "out").code == 130
    (kept,) = Path("out").rglob("interrupted.npz")
    fifth = gridmfg.train("fp", "PriceFormation-v0", iterations=5)
    assert (gridmfg.load_policy(kept).coefficients == fifth.coefficients).all()


def test_tensorboard_gets_rewards_and_the_curve(command):
    assert command(*QUICK, "--learner", "mfq", "--tensorboard", "--out", "out").code == 0
    (log,) = Path("out").rglob("events.*")
    assert b"episode reward" in log.read_bytes()
    assert b"normalised exploitability" in log.read_bytes()
