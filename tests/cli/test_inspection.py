import csv
from pathlib import Path

import gymnasium as gym
import pytest
from stable_baselines3 import A2C, PPO, SAC, TD3

import gridmfg
from gridmfg.cli.options import values
from gridmfg.games.registry import REGISTRY

TASK = "EVCharging-v0"


def normalised(printed):
    return float(next(line for line in printed.splitlines() if "exploit" in line).split()[-1])


def test_list_shows_tasks_and_learners(command):
    printed = command("list").out
    assert all(name in printed for name in (*gridmfg.tasks(), "mfq", "fixed-point"))


@pytest.mark.parametrize("task", [*REGISTRY, "tests.own_games:Heaters"])
def test_list_shows_a_tasks_observations_actions_and_parameters(command, task):
    done, game = command("list", task), gridmfg.game(task)
    names = *game.observation_names, *game.action_names, *game.parameter_names()
    assert done.code == 0
    assert [name for name in names if name not in done.out.split()] == []


@pytest.mark.parametrize("task", ["EVCharging-v0", "Households-v0", "WaterHeaters-v0"])
def test_the_rule_idling_and_the_equilibrium_are_scored_by_name(command, task):
    def gap(name):
        printed = command("score", task, "--policy", name).out.splitlines()
        return next(line for line in printed if "exploitability" in line).split()[-1]

    rule = gridmfg.score(task, gridmfg.reference_policy(task)).exploitability.normalized
    assert float(gap("rule")) == pytest.approx(rule, rel=1e-2)
    assert float(gap("idle")) == 1
    assert abs(float(gap("exact"))) < 1e-5


def test_a_number_needs_no_zero_before_its_point():
    typed = ["a=.5", "b=-.5,.25, 1.5", "c=./.5.csv"]
    assert values("--set", typed) == {"a": 0.5, "b": [-0.5, 0.25, 1.5], "c": "./.5.csv"}


def test_compare_takes_a_policy_by_name_and_a_wrong_name_is_told_the_nearest(command):
    assert command("compare", "EVCharging-v0", "--policy", "rule", "--out", "out").code == 0
    done = command("score", "EVCharging-v0", "--policy", "exakt")
    assert (done.code, "'exact'" in done.err) == (2, True)


@pytest.mark.parametrize("task", [TASK, "ProsumerCongested-v0"])
def test_solve_exports_the_equilibrium_and_score_reads_its_policy(command, task):
    assert command("solve", task, "--out", "out").code == 0
    rows = csv.DictReader(Path("out/solution.csv").read_text().splitlines())
    assert [float(row["price"]) for row in rows] == gridmfg.solve(task).price.ravel().tolist()
    assert Path("out/solution.png").exists()
    assert normalised(command("score", task, "--policy", "out/policy.npz").out) < 1e-6


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3])
@pytest.mark.slow
def test_an_sb3_model_scores_alike_as_zip_and_as_onnx(command, algorithm):
    model = algorithm(
        "MlpPolicy", gym.make(f"gridmfg/{TASK}"), gamma=1, seed=0, policy_kwargs={"net_arch": [8]}
    )
    model.save("model.zip")
    gridmfg.export_onnx(model, TASK, "model.onnx")
    expected = gridmfg.score(TASK, model).exploitability.normalized
    for file in ("model.zip", "model.onnx"):
        given = ["--policy", file] + ["--trust"] * file.endswith(".zip")
        assert normalised(command("score", TASK, *given).out) == pytest.approx(expected, rel=0.01)
        refused = command("score", "PriceFormation-v0", *given)
        assert (refused.code, "shape" in refused.err) == (2, True)


def test_score_takes_a_function_and_warns_that_it_runs_code(command):
    Path("my_idler.py").write_text("def policy(seen):\n    return 0 * seen[:, :1]\n")
    assert normalised(command("score", TASK, "--policy", "my_idler:policy").out) == 1
    assert "run any code" in " ".join(command("score", "--help").out.split())
    assert "cannot load" in command("score", TASK, "--policy", "my_idler:other").err


@pytest.mark.parametrize("name", ["score", "compare"])
def test_nothing_is_unpickled_without_trust(command, name, monkeypatch):
    monkeypatch.setattr("gridmfg.policies.saving.load_sb3", lambda *_: pytest.fail("it was loaded"))
    done = command(name, TASK, "--policy", "model.ZIP", "--vecnormalize", "statistics.pkl")
    assert (done.code, "add --trust" in done.err) == (2, True)
