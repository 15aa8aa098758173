"""Runs on variants: how they are asked for, stored, verified and ranked."""

import json
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import gmean

import gridmfg

PLAN = 'tasks = "EVCharging-v0"\nlearners = "fp"\nseeds = [0, 1]\nvariants = true\n'


def board(command, *paths):
    done = command("leaderboard", *paths or ["runs"], "--out", "board", "--overwrite")
    assert done.code == 0
    return pd.read_csv("board/leaderboard.csv").fillna({"note": ""}), done.out


@pytest.mark.slow
def test_each_seed_plays_its_variant_and_verify_draws_it_again(command):
    Path("plan.toml").write_text(PLAN)
    assert command("run", "plan.toml", "--out", "runs").code == 0
    for seed in (0, 1):
        folder = Path(f"runs/equilibrium/EVCharging-v0/fp-variant/seed-{seed}")
        result = json.loads((folder / "result.json").read_text())
        assert (result["variant"], result["parameters"]) == (seed, {})
        game, policy = (
            gridmfg.variant("EVCharging-v0", seed),
            gridmfg.load_policy(folder / "policy.npz"),
        )
        assert result["score"]["cost"] == gridmfg.score(game, policy).cost
    assert command("submit", "runs", "--out", "fp.zip").code == 0
    assert "2 verified" in command("verify", "fp.zip").out
    for other in (0, None):
        (folder / "result.json").write_text(json.dumps(result | {"variant": other}))
        assert "1 verified, 1 flagged" in command("verify", "runs").out


@pytest.mark.slow
def test_the_command_line_takes_a_variants_seed(command):
    solved = command("solve", "EVCharging-v0", "--variant", 7, "--out", "exact")
    exact = gridmfg.solve(gridmfg.variant("EVCharging-v0", 7))
    assert pd.read_csv("exact/solution.csv").price.tolist() == pytest.approx(exact.price)
    scored = command("score", "EVCharging-v0", "--variant", 7, "--policy", "exact/policy.npz")
    assert "variant 7" in solved.out
    assert "variant 7" in scored.out

    run = "run", "EVCharging-v0", "--learner", "fp", "--out", "runs", "--overwrite"
    for more in (["--variant", 7], ["--variant", 8], ["--variant", 8, "--set", "volatility=0.1"]):
        assert command(*run, *more).code == 0
    results = [json.loads(x.read_text()) for x in Path("runs").glob("*/*/fp-*-variant/*/*.json")]
    found = sorted((x["variant"], *x["parameters"].items()) for x in results)
    assert found == [(7,), (8,), (8, ("volatility", 0.1))]
    assert "3 verified" in command("verify", "runs").out
    assert "whole number" in command(*run, "--variant", -1).err


def test_variants_cannot_be_asked_for_twice_or_of_a_game_without_them(command):
    Path("twice.toml").write_text(PLAN + "[parameters]\nvariant = 3")
    assert "name no other" in command("run", "twice.toml").err
    Path("own.toml").write_text(PLAN.replace("EVCharging-v0", "tests.own_games:Heaters"))
    assert "has no variants" in command("run", "own.toml").err


def test_only_variants_rank_on_the_challenge_board_and_it_is_in_front(command, submit):
    for at, task in enumerate(gridmfg.tasks("challenge")):
        for seed in range(5):
            submit("general", 1e-9 if at < 4 else 0.01, task, seed, variant=seed)
    submit("general", 0.5, "DSM-v0")
    submit("general", 1e-5, "Households-v0")
    submit("general", 1e-5, "EVCharging-v0", variant=0)
    rows, printed = board(command)
    ours = rows[rows.learner == "general"].set_index("task")
    assert ours.index[0] == "all-challenge"
    assert ours.loc["all-challenge", ["gap", "runs", "solved"]].tolist() == pytest.approx(
        [1e-3, 40, 4]
    )
    assert (ours.gap["DSM-v0@variant"], ours.provisional["all-challenge"]) == (1e-9, False)
    assert (ours.gap["DSM-v0"], ours.note["all"]) == (0.5, "1 of 8 tasks")
    assert "ranks only on its variants" in printed
    assert "EVCharging-v0, which is no challenge task" in printed
    for front in ("index.html", "leaderboard.md"):
        other = front.replace(".", "-equilibrium.")
        text = Path("board", front).read_text(encoding="utf-8")
        assert (other in text, "0.50" in text.partition("Learning curves")[0]) == (True, False)
        assert "0.50" in Path("board", other).read_text(encoding="utf-8")


def test_an_entry_with_fewer_variants_is_compared_on_just_those(command, submit):
    for task in gridmfg.tasks("challenge"):
        submit("lucky", 1e-5, task, seed=1, variant=1)
    rows, _ = board(command, "runs", "--official")
    whole, some = (
        rows[rows.task == x].set_index("learner") for x in ("all-challenge", "some-challenge")
    )
    assert (pd.isna(whole.gap.lucky), "lacks" in whole.note.lucky) == (True, True)
    official = gridmfg.load_results(official=True).query("learner == 'ppo' and variant == 1")
    assert some.gap.ppo == pytest.approx(gmean(official.gap.clip(1e-4))) != whole.gap.ppo
    assert (some.runs["reference rule"], some.note.lucky) == (8, "variant 1")
    assert rows.query("learner == 'lucky' and task == 'DSM-v0@variant'").gap.isna().all()


def test_an_entry_that_leaves_out_its_worst_games_says_so_in_every_table(command, submit):
    for at, task in enumerate(gridmfg.tasks("challenge")):
        for seed in set(range(5)) - {at}:
            submit("picky", 0.1, task, seed, variant=seed)
    rows, _ = board(command, "runs", "--official", "--format", "tex")
    assert set(rows[rows.task == "some-challenge"].note) == {"35 of 40 games"}
    assert all("35 of 40 games" in path.read_text() for path in Path("board").glob("*.tex"))


@pytest.mark.medium
def test_the_rule_is_measured_on_variants_that_are_not_official(command, submit):
    submit("mine", 0.1, "PriceFormationConvex-v0", seed=100, variant=100)
    rows, printed = board(command, "runs", "--official")
    game = gridmfg.variant("PriceFormationConvex-v0", 100)
    rule = gridmfg.score(game, gridmfg.reference_policy(game)).exploitability.normalized
    headlines = rows[rows.task == "all-challenge"].set_index("learner")
    assert headlines.gap.to_dict() == pytest.approx({"mine": 0.1, "reference rule": rule})
    assert (headlines.provisional.mine, "other variants" in printed) == (True, True)


def test_no_entry_gains_by_choosing_its_variants_or_its_settings_by_task(command, submit):
    submit("picky", 1e-5, "DSM-v0", variant=40)
    for task in ("DSM-v0", "DSMConvex-v0"):
        submit("fair", 0.01, task, variant=0)
        submit("by task", 0.001, task, variant=0, changed_settings={"rate": len(task)})
    submit("fair", 1e-5, "DSM-v0", seed=9, variant=0)
    rows, printed = board(command)
    headlines = rows[(rows.task == "all-challenge") & rows.gap.notna()]
    assert [name for name in headlines.learner if "rule" not in name] == ["fair"]
    assert headlines.runs.iloc[0] == 2
    assert "is on a variant other than 0 to 4" in printed
    assert "repeats another run" in printed


@pytest.mark.slow
def test_one_policy_cannot_stand_for_the_runs_on_two_variants(command):
    Path("same.py").write_text(
        "import gridmfg, numpy as np\n"
        "def train(game, steps, seed, report):\n"
        "    policy = gridmfg.MLP([(np.full((5, 1), 0.01), np.zeros(1))])\n"
        "    report(policy, steps=10)\n"
        "    return policy\n"
    )
    Path("plan.toml").write_text(PLAN.replace('"fp"', '"same:train"'))
    assert command("run", "plan.toml", "--out", "runs").code == 0
    assert "is a copy of that of seed 0" in command("verify", "runs").out
