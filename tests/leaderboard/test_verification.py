import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import gridmfg
from gridmfg.leaderboard.bench import run_job
from gridmfg.leaderboard.jobs import Job
from tests.leaderboard.runs import complaints

JOB = Job("EVCharging-v0", {"price_slope": 0.2}, "fp", {"iterations": 9}, "equilibrium", 0, 1000)


@pytest.fixture(scope="module")
def honest():
    return run_job(JOB)


@pytest.fixture
def folder(command, honest):
    honest.write(Path("runs/honest"))
    return Path("runs/honest")


def edit(folder, change):
    result = json.loads((folder / "result.json").read_text())
    change(result)
    (folder / "result.json").write_text(json.dumps(result))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (
            lambda x: x["score"]["exploitability"].update(normalized=1e-9),
            "normalised exploitability",
        ),
        (lambda x: x["score"]["regret"].update(value=0, stderr=1e9), "regret is claimed as 0"),
        (lambda x: x["score"]["social_gap"].update(normalized=None), "normalised social_gap"),
        (lambda x: x["score"].update(price=[1] * 24), "price at step"),
        (lambda x: x["score"].update(exact_price=[1, 2]), "length of exact_price"),
        (lambda x: x["score"].update(cost=0), "cost is claimed"),
        (lambda x: x.update(parameters={}), "exploitability is claimed"),
        (lambda x: x.update(parameters={"demand": "other.csv"}), "names a file"),
        (lambda x: x.update(steps_used=2000), "of a budget of 1,000"),
        (lambda x: x.update(task="DSM-v0", parameters={}), "shape"),
        (lambda x: x.pop("seed"), "seed is missing"),
    ],
)
def test_a_false_claim_is_flagged(folder, change, complaint):
    assert complaints(folder) == []
    edit(folder, change)
    assert complaint in "; ".join(complaints(folder))


def test_only_plain_files_of_our_formats_are_loaded_and_the_rest_go_on(folder, command):
    linked, zipped = (
        Path(shutil.copytree(folder, f"runs/{name}")) for name in ("linked", "zipped")
    )
    (zipped / "policy.npz").rename(zipped / "policy.zip")
    (linked / "policy.npz").unlink()
    (linked / "policy.npz").symlink_to((folder / "policy.npz").resolve())
    edit(folder, lambda result: result.update(learner="absent_module:train"))
    done = command("verify", "runs")
    assert done.code == 1
    assert all(
        x in done.out for x in ("not a plain file", "cannot be verified", "1 verified, 2 flagged")
    )


def test_a_learners_name_cannot_leave_the_folder():
    folder = Job("DSM-v0", {}, "../../x:y/..", {}, "planner", 0, 1).folder
    assert len(folder.parts) == 4
    assert ".." not in str(folder)
    assert gridmfg.tasks().count(folder.parts[1]) == 1


@pytest.mark.slow
def test_several_workers_give_the_verdicts_of_one(command):
    job = Job("EVCharging-v0", {}, "mfq", {}, "equilibrium", 0, 3000)
    for seed in range(7):
        run_job(replace(job, seed=seed)).write(Path(f"runs/seed-{seed}"))
    edit(Path("runs/seed-2"), lambda x: x["score"].update(cost=0))
    edit(Path(shutil.copytree("runs/seed-0", "runs/seed-7")), lambda x: x.update(seed=7))
    one, two = (command("verify", "runs", "--workers", count) for count in (1, 2))
    assert one == two
    assert "6 verified, 2 flagged" in two.out
    assert "seed-7: its policy is a copy of that of seed 0" in two.out
