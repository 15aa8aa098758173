import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster

import gridmfg
from gridmfg.leaderboard.bench import is_finished, run_job
from gridmfg.leaderboard.config import read_experiment
from gridmfg.leaderboard.results import Run, read_run

ROOT = Path(__file__).parents[2]
MINE = "tests.leaderboard.learners"


def config(learners, more="", seeds=(0, 1)):
    text = f'tasks = "EVCharging-v0"\nlearners = {learners}\nseeds = {list(seeds)}\nsteps = 9000\n'
    Path("bench.toml").write_text(text + more)
    return "bench.toml"


def results(folder):
    paths = sorted(Path(folder).rglob("result.json"))
    return [json.loads(path.read_text()) | {"seconds": None} for path in paths]


@pytest.mark.slow
def test_the_smoke_config_runs_verifies_and_ranks(command):
    assert command("bench", ROOT / "configs/smoke.toml", "--out", "runs").code == 0
    first = results("runs")[0]
    policy = gridmfg.load_policy(min(Path("runs").rglob("policy.npz")))
    assert first["score"]["regret"]["value"] == gridmfg.score(first["task"], policy).regret.value
    assert first["settings"]["iterations"] == 1000
    assert first["versions"]["gridmfg"] == gridmfg.__version__
    assert "8 verified, 0 flagged" in command("verify", "runs").out
    assert command("leaderboard", "runs", "--out", "site").code == 0
    assert (
        "0 finished, 8 finished before"
        in command("bench", ROOT / "configs/smoke.toml", "--out", "runs").out
    )


@pytest.mark.slow
def test_a_failure_or_a_dead_worker_stops_no_other_run(command):
    done = command(
        "bench", config([f"{MINE}:crashes", f"{MINE}:linear"]), "--out", "runs", "--workers", 1
    )
    assert done.code == 1
    died, raised, *good = (each["error"] for each in results("runs"))
    assert ("terminated abruptly" in died, good) == (True, [None] * 2)
    assert re.fullmatch(r"RuntimeError: no luck \(.*learners.py, line \d+\)", raised)
    assert "in crashes" in max(Path("runs").rglob("traceback.txt")).read_text()
    assert "2 verified, 2 flagged" in command("verify", "runs").out


@pytest.mark.slow
def test_a_second_bench_is_refused_and_after_a_kill_only_the_rest_is_run(command):
    arguments = ["bench", config([f"{MINE}:waits"], f'[settings."{MINE}:waits"]\ngate = "open"')]
    arguments += ["--out", "runs", "--workers", "1"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, "-m", "gridmfg", *arguments], env=environment) as first:
        try:
            while not results("runs") and first.poll() is None:
                time.sleep(0.05)
            assert "another bench" in command(*arguments).err
        finally:
            first.kill()
    (finished,) = Path("runs").rglob("result.json")
    before = finished.read_bytes()
    Path("open").touch()
    assert "1 finished, 1 finished before" in command(*arguments).out
    assert finished.read_bytes() == before


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with LocalCluster(n_workers=1, scheduler_kwargs=http, silence_logs=99, **options) as made:
        yield made
        # Closing would try for half a minute to reach a scheduler that a test has stopped.
        with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
            made.close()


def on_dask(test):
    quiet = "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    return pytest.mark.slow(pytest.mark.filterwarnings(*quiet)(test))


@on_dask
def test_a_cluster_with_a_dying_job_gives_the_local_results(command, tmp_path, cluster):
    more = f"[settings.\"{MINE}:dies_once\"]\nmark = '{tmp_path / 'died'}'"
    file = config([f"{MINE}:dies_once", f"{MINE}:in_a_subprocess", "mfq"], more, seeds=[0])
    assert (
        command("bench", file, "--out", "far", "--scheduler", cluster.scheduler_address).code == 0
    )
    assert (tmp_path / "died").exists()
    assert command("bench", file, "--out", "near", "--workers", 1).code == 0
    assert [each["steps_used"] for each in results("far")][1:] == [0, 4800]
    assert results("far") == results("near")


@on_dask
def test_a_job_that_kills_its_worker_fails_no_other(command, cluster):
    more = f'[settings."{MINE}:kills_its_worker"]\nspare = {os.getpid()}'
    file = config([f"{MINE}:kills_its_worker", "fp"], more + "\n[settings.fp]\niterations = 2", [0])
    command("bench", file, "--out", "runs", "--scheduler", cluster.scheduler_address)
    healthy, killer = (each["error"] for each in results("runs"))
    assert healthy is None
    assert "KilledWorker" in killer


@on_dask
def test_a_lost_scheduler_is_one_line_and_the_rest_can_be_run(command, cluster):
    arguments = ["bench", config([f"{MINE}:waits"], f'[settings."{MINE}:waits"]\ngate = "open"')]
    arguments += ["--out", "runs"]
    far = [sys.executable, "-m", "gridmfg", *arguments, "--scheduler", cluster.scheduler_address]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(far, env=environment, stderr=subprocess.PIPE, text=True) as bench:
        while not results("runs") and bench.poll() is None:
            time.sleep(0.05)
        cluster.sync(cluster.scheduler.close)
        _, error = bench.communicate(timeout=90)[1].splitlines()  # The first is the progress bar.
    assert error.startswith("error: lost the Dask scheduler")
    Path("open").touch()
    assert "1 finished, 1 finished before" in command(*arguments).out


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.medium
def test_an_own_learner_is_counted_gets_a_curve_and_is_stored(command):
    done = command("run", config([f"{MINE}:steps_and_reports"], seeds=[0]), "--out", "runs")
    (run,) = (read_run(path.parent) for path in Path("runs").rglob("result.json"))
    assert [point.steps for point in run.curve] == [4800, 9600, 19200, 19200]
    assert run.curve[0].gap > run.curve[1].gap > run.curve[2].gap == pytest.approx(run.result.gap)
    assert "used 19,200 steps of a budget of 9,000" in done.err
    assert (
        command("verify", "runs")
        .out.splitlines()[0]
        .endswith(": it used 19,200 steps of a budget of 9,000")
    )


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.slow
def test_plain_code_a_missing_extra_and_an_error_are_told_of(command, monkeypatch):
    Path("own_learner_a.py").write_text(
        "def learn(game, steps, seed):\n    return (lambda x: x[:, :1], 1)[seed // (1 - seed)]"
    )
    monkeypatch.setattr("gridmfg.leaderboard.config.find_spec", lambda name: None)
    told = command("run", config(["own_learner_a:learn"]), "--out", "runs").err
    assert re.search(r"(?s)'onnx' extra.*not stored.*plain code.*ZeroDivision.*a.py, line 2", told)
    assert len(list(Path("runs").rglob("traceback.txt"))) == 1


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.medium
def test_runs_of_changed_code_are_not_passed_off_as_finished(command):
    Path("own_helper.py").write_text("GAIN = 1")
    source = "def learn(game, steps, seed):\n    from own_helper import GAIN\n"
    source += "    return lambda x: GAIN * x[:, :1]"
    Path("own_learner_b.py").write_text(source)
    file = config(["own_learner_b:learn"], seeds=[0])
    command("run", file, "--out", "runs")
    assert "1 finished before" in command("bench", file, "--out", "runs").out
    Path("own_helper.py").write_text("GAIN = 2")
    assert "before your code changed" in command("bench", file, "--out", "runs").out


@pytest.mark.parametrize("change", [{"format_version": 3}, {"settings": {"recency": 9}}])
def test_a_run_from_another_release_is_named_and_kept(command, change):
    file = config(["fp"], "[settings.fp]\niterations = 2", seeds=[0])
    (job,) = read_experiment(Path(file)).jobs()
    run_job(job).write("runs" / Path(job.folder))
    (path,) = Path("runs").rglob("result.json")
    path.write_text(text := json.dumps(json.loads(path.read_text()) | change))
    done = command("bench", file, "--out", "runs")
    assert (done.code, "Not run" in done.out, path.read_text()) == (1, True, text)


def stored_run(learner):
    (job,) = read_experiment(Path(config([f"{MINE}:{learner}"], seeds=[0]))).jobs()
    run_job(job).write(folder := Path("runs", job.folder))
    return job, folder


def test_a_run_is_scored_as_its_file_plays(command):
    stored_run("in_half_precision")
    assert "1 verified, 0 flagged" in command("verify", "runs").out


def test_a_run_is_made_again_only_if_a_file_is_absent_or_damaged(command, monkeypatch):
    job, folder = stored_run("in_half_precision")
    sound = (policy := folder / "policy.onnx").read_bytes()
    with monkeypatch.context() as without_the_extra:
        without_the_extra.setitem(sys.modules, "onnxruntime", None)
        assert is_finished(job, Path("runs"))
    policy.write_bytes(sound.replace(b"format_version\x12\x013", b"format_version\x12\x019"))
    with pytest.raises(gridmfg.InputError, match="format version 9"):
        is_finished(job, Path("runs"))
    for damaged in (sound[:100], b""):
        policy.write_bytes(damaged)
        assert not is_finished(job, Path("runs"))
    policy.unlink()
    assert not is_finished(job, Path("runs"))


def test_a_run_that_lacked_the_onnx_extra_is_made_again_once_that_is_there(command, monkeypatch):
    with monkeypatch.context() as without_the_extra:
        without_the_extra.setitem(sys.modules, "onnx", None)
        with pytest.warns(UserWarning, match="'onnx' extra"):
            job, folder = stored_run("in_half_precision")
        assert not (folder / "policy.onnx").exists()
        assert is_finished(job, Path("runs"))
    assert not is_finished(job, Path("runs"))


def test_a_run_without_a_policy_keeps_the_one_before_it(command):
    job, folder = stored_run("in_half_precision")
    sound = (folder / "policy.onnx").read_bytes()
    Run.failed(job, MemoryError()).write(folder)
    assert (folder / "earlier.onnx").read_bytes() == sound


def test_train_refuses_a_policy_that_is_nan():
    with pytest.raises(gridmfg.InputError, match="diverges: the policy's output is NaN"):
        gridmfg.train(f"{MINE}:diverges", "EVCharging-v0")
