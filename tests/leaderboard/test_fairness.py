"""No entry looks better, or more official, than it is."""

import csv
import json
from functools import partial
from pathlib import Path

import pytest

import gridmfg
from gridmfg.leaderboard.bench import run_job, run_locally
from gridmfg.leaderboard.jobs import Job, Training
from gridmfg.leaderboard.names import distinct_names
from gridmfg.leaderboard.own_code import OwnCode
from gridmfg.leaderboard.standings import standings
from gridmfg.leaderboard.submissions import About, pack
from tests.leaderboard import runs

TASK, MINE = "EVCharging-v0", "tests.leaderboard.learners"


def run(learner, seed=0, track="equilibrium", **settings):
    job = Job(TASK, {}, learner, settings, track, seed, 9000, OwnCode.of(TASK, learner))
    (done := run_job(job)).write(Path("runs", job.folder))
    assert done.result.error is None
    return Path("runs", job.folder), done.result


def edit(folder, change):
    result = json.loads((folder / "result.json").read_text())
    change(result)
    (folder / "result.json").write_text(json.dumps(result))


only_entry = partial(runs.only_entry, Path("runs"))


def test_a_verified_entry_ranks_by_what_was_computed(command):
    folder, result = run("fp", iterations=2)
    edit(folder, lambda x: x["score"]["exploitability"].update(normalized=0.9995 * result.gap))
    assert only_entry().gaps[TASK] == [0.9995 * result.gap]
    assert only_entry(verify=True).gaps[TASK] == [result.gap]
    pack(Path("runs"), About(name="close"), Path("close.zip"))
    assert runs.only_entry(Path("close.zip")).gaps[TASK] == [result.gap]
    edit(folder, lambda x: x["score"]["exploitability"].update(normalized=1e-3))
    pack(Path("runs"), About(name="false"), Path("false.zip"))
    assert standings(Path("false.zip")).boards == []


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda folder: edit(folder, lambda x: x["score"].update(cost=0)), "fails verification"),
        (lambda folder: edit(folder, lambda x: x.update(steps_used=10**6)), "used more steps"),
        (lambda folder: (folder / "result.json").write_text("{"), "is unreadable"),
    ],
)
@pytest.mark.slow
def test_an_entry_with_a_spoilt_run_has_no_rank(command, spoil, reason):
    _, (folder, _) = (run("fp", seed, iterations=2) for seed in (0, 1))
    assert only_entry(verify=True).headline
    spoil(folder)
    entry = only_entry(verify=True)
    assert (entry.headline, reason in entry.why_no_place) == (None, True)


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        ("solve", "given model"),
        ("score", "given model"),
        ("best_response", "given model"),
        ("fp", "given model"),
        ("fitted-q", "learned model"),
        ("own crowd", "model-free"),
        ("report", "model-free"),
        pytest.param("subprocess", "given model", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:fitted-q may be far")
def test_a_learners_calls_decide_its_kind(command, call, kind):
    _, result = run(f"{MINE}:calls", what=call)
    assert (result.kind, result.uses_model) == (kind, kind == "given model")
    assert any("its kind" in note for note in result.notes()) == (kind != "model-free")
    assert only_entry().kind == kind


@pytest.mark.parametrize(
    ("call", "is_marked"), [("environment", True), ("players", True), ("own crowd", False)]
)
def test_the_exact_crowd_is_a_given_model_but_on_the_response_track(command, call, is_marked):
    found = [run(f"{MINE}:calls", track=x, what=call)[1] for x in ("equilibrium", "response")]
    assert ["exact solution" in "".join(x.notes()) for x in found] == [is_marked, False]
    assert [result.kind == "given model" for result in found] == [is_marked, False]
    assert (only_entry().kind == "given model") == is_marked
    command("leaderboard", "runs", "--out", "site")
    rows = csv.DictReader(Path("site/leaderboard.csv").read_text().splitlines())
    first = next(row for row in rows if row["kind"])
    assert first["met_exact_crowd"] == str(is_marked)


@pytest.mark.slow
def test_solving_while_the_module_is_imported_counts(command):
    source = "import gridmfg\nEXACT = gridmfg.solve('EVCharging-v0').policy\n"
    Path("solves_early.py").write_text(source + "def train(game, steps, seed):\n    return EXACT")
    assert "'given model'" in command("run", TASK, "--learner", "solves_early:train").out


def test_a_declared_kind_is_kept_and_checked(command, monkeypatch):
    from tests.leaderboard.learners import calls

    monkeypatch.setattr(calls, "kind", "learned model", raising=False)
    assert run(f"{MINE}:calls", what="report")[1].kind == "learned model"
    monkeypatch.setattr(calls, "kind", "model free")
    assert "did you mean 'model-free'" in command("run", TASK, "--learner", f"{MINE}:calls").err


def test_three_kinds_rank_apart_and_one_run_with_the_model_marks_its_entry(submit, command):
    submit("fitted-q", 0.1), submit("ppo", 0.5), submit("mine", 0.2)
    submit("mine", 0.2, seed=1, uses_model=True)
    command("leaderboard", "runs", "--out", "site")
    rows = csv.DictReader(Path("site/leaderboard.csv").read_text().splitlines())
    assert [(x["learner"], x["kind"], x["uses_model"]) for x in rows if x["task"] == "all"][1:] == [
        ("ppo", "model-free", "False"),
        ("fitted-q", "learned model", "False"),
        ("mine", "given model", "True"),
    ]


def test_an_earlier_run_that_met_the_exact_crowd_has_the_given_model(submit):
    submit("mine", 0.1, met_exact_crowd=True)
    assert only_entry().kind == "given model"


@pytest.mark.slow
@pytest.mark.parametrize("looks_at", ["train", "test", "shift", "a market of test"])
def test_a_held_out_split_must_not_be_played(command, looks_at):
    task, learner = "HouseholdMarkets-v0", f"{MINE}:looks"
    job = Job(task, {}, learner, {"at": looks_at}, "equilibrium", 0, 9000, None, variant=0)
    training = Training(job)
    training.run()
    assert training.noted["played_held_out"] == (looks_at != "train")


def test_a_run_that_played_a_held_out_split_has_no_place(submit):
    submit("mine", 0.1), submit("mine", 0.1, seed=1, played_held_out=True)
    assert "played a held-out split" in only_entry().why_no_place


def test_a_job_runs_only_the_code_that_it_was_planned_with(command):
    source = (
        "import gridmfg\ndef train(game, steps, seed):\n    return gridmfg.MLP([([[{}]] * 5, [0])])"
    )
    Path("edited.py").write_text(source.format(0))
    job = Job(
        TASK, {}, "edited:train", {}, "equilibrium", 0, 9000, OwnCode.of(TASK, "edited:train")
    )
    assert run_job(job).result.error is None
    Path("edited.py").write_text(source.format(0.25))
    # This process still runs the module as it imported it, and a new one would not.
    assert run_job(job).result.code_digest == job.own_code.digest
    ((_, done),) = run_locally([job], workers=1)
    assert "your code has changed" in done.result.error


@pytest.mark.parametrize(
    ("call", "steps"),
    [
        ("nothing", None),
        ("report", 7),
        ("environment", 1),
        ("solve", 0),
        ("lost subprocess", None),
    ],
)
def test_steps_that_cannot_be_counted_are_unknown(command, call, steps):
    _, result = run(f"{MINE}:calls", what=call)
    assert result.steps_used == steps
    assert any("could not be counted" in note for note in result.notes()) == (steps is None)
    assert ("steps unknown" in only_entry().doubts) == (steps is None)


def test_a_learners_defaults_are_recorded(command):
    stored = json.loads((run(f"{MINE}:calls", what="solve")[0] / "result.json").read_text())
    assert stored["settings"] == {
        "what": "solve",
        "widths": [8, 8],
        "limit": "Infinity",
        "rule": "round",
    }
    assert stored["changed_settings"] == {"what": "solve"}


def test_runs_of_two_versions_of_the_code_are_no_entry(command):
    _, (folder, _) = (run(f"{MINE}:calls", seed) for seed in (0, 1))
    assert command("submit", "runs", "--out", "first.zip").code == 0
    edit(folder, lambda result: result.update(code_digest="other"))
    assert "versions of the learner's code" in command("submit", "runs", "--out", "a.zip").err
    found = standings(Path("runs"))
    assert (found.boards, "versions of its code" in found.left_out[0][1]) == ([], True)
    with pytest.warns(UserWarning, match="2 of the runs have a fault"):
        gridmfg.load_results("runs")


def test_an_earlier_trial_bars_no_entry_and_of_repeated_runs_the_worst_counts(submit):
    submit("mine", 0.5, steps=1000, code_digest="earlier")
    for gap in (0.1, 0.3, 0.2):
        submit("mine", gap, code_digest="now")
    assert only_entry().headline == pytest.approx(0.3)


def test_a_task_whose_runs_are_all_damaged_bars_their_entry(submit):
    for task in ("DSM-v0", "Prosumer-v0"):
        (folder := Path("runs/equilibrium", task, "mine")).mkdir(parents=True)
        submit("mine", 0.1, task).rename(folder / "seed-0")
    (folder / "seed-0/result.json").write_text("{")
    assert only_entry().why_no_place == "has a run that is unreadable"


@pytest.mark.parametrize(
    "name",
    ["omd ", "om\u200bd", "omd\u3164", "\u043emd", "OMD", "0md", "fp ppo", "reference\xa0rule"],
)
def test_a_name_cannot_pass_for_an_official_one(name):
    official = {x: (x, None) for x in ("omd", "fp-ppo")}
    given = {"mine": (name, "mine.zip"), "other": ("\u5b66\u4e60\u5668", "other.zip")}
    names = distinct_names(official | given | {"again": given["mine"]}, {})
    assert (names["omd"], names["other"]) == ("omd", "\u5b66\u4e60\u5668")
    assert (names["mine"][-11:], names["again"]) == (" (mine.zip)", names["mine"] + " #2")


def test_a_headline_of_some_tasks_says_so_everywhere(submit, command):
    submit("mine", 0.1)
    shown = [command("leaderboard", "runs", "--out", "site").out]
    shown += [x.read_text(encoding="utf-8") for x in Path("site").iterdir() if x.suffix != ".png"]
    assert ["1 of 8 tasks" in text for text in shown] == [True] * 5
    for task in set(gridmfg.tasks()) - {"DSM-v0"}:
        submit("mine", 0.1, task)
    assert standings(Path("runs")).boards[0].coverage == ""
