"""The published results: their summary, their settings, and a sample of their scores."""

import json
import re
from pathlib import Path

import pytest

import gridmfg
from gridmfg.leaderboard.bench import is_finished
from gridmfg.leaderboard.config import read_experiment
from gridmfg.leaderboard.runs import SUMMARY, stored_runs, summarised, write_summary
from gridmfg.leaderboard.standings import standings
from gridmfg.leaderboard.submissions import opened
from tests.leaderboard.runs import complaints

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def published():
    files = dict.fromkeys(ROOT / "results" / run["file"] for run in summarised() if "file" in run)
    with opened(list(files)) as sources:
        yield {source.path.stem: source for source in sources}


def test_the_summary_is_that_of_the_files(published, tmp_path):
    runs, damaged = stored_runs([source.path for source in published.values()])
    write_summary(runs.assign(verified=True), [], tmp_path / "summary")
    claims = (tmp_path / "summary").read_text().splitlines()
    lines = [x for x in SUMMARY.read_text().splitlines() if "reference rule" not in x]
    for claimed, verified in zip(map(json.loads, claims), map(json.loads, lines), strict=True):
        # The summary holds what verification computed. The claims of fitted-q on DSM were of its
        # policies without the clip.
        room = 0.3 if claimed.get("name") == "fitted-q" and "DSM" in claimed["task"] else 1e-3
        assert verified.pop("gap", 0) == pytest.approx(claimed.pop("gap", 0), rel=room, abs=1e-7)
        assert claimed == verified
    assert not damaged
    assert sum(path.stat().st_size for path in (ROOT / "results").iterdir()) < 40e6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "file"),
    [
        ("leaderboard", "{learner}"),
        ("leaderboard_extended", "{learner}"),
        ("leaderboard_tracks", "{learner}"),
        ("leaderboard_challenge", "{learner}-challenge"),
    ],
)
def test_every_official_run_is_there_with_todays_settings(published, experiment, file):
    jobs = read_experiment(ROOT / f"configs/{experiment}.toml").jobs()
    roots = {job.learner: published[file.format(learner=job.learner)].root for job in jobs}
    assert jobs
    assert [job.folder for job in jobs if not is_finished(job, roots[job.learner])] == []


@pytest.mark.slow
def test_a_run_of_each_learner_on_each_game_still_verifies(published):
    tasks = "PriceFormationBounded-v0", "DSMPricing-v0", "ProsumerShocks-v0", "DSMConvex-v0"
    for name, source in published.items():
        sample = [x for x in source.folders() if x.name == "seed-1" and x.parts[-3] in tasks]
        found = [complaints(x) for x in sample if x.parts[-4] == "equilibrium"]
        played = {folder.parts[-3] for folder in source.folders()}.intersection(tasks)
        assert (found, bool(played)) == ([[]] * len(played), True), name


@pytest.mark.slow
def test_a_claim_from_before_the_clip_verifies(published):
    assert not complaints(published["fitted-q"].root / "response/DSMPricing-v0/fitted-q/seed-4")


def test_a_users_runs_displace_no_official_entry(submit):
    def headlines(*paths):
        boards = standings(*paths, official=True).boards
        board = next(x for x in boards if x.key == "equilibrium")
        return {entry.label: entry.headline for entry in board.entries}

    submit("fitted-q", 1e-6), submit("fitted-q", 1e-6, seed=9, steps=5)
    mine = {"fitted-q (yours) (not verified, provisional)": None}
    assert headlines(Path("runs")) == headlines() | mine
    runs = gridmfg.load_results("runs", official=True).query("learner == 'fitted-q'")
    assert runs.groupby("entry").official.unique().map(list).to_dict() == {
        "fitted-q": [True],
        "fitted-q (yours)": [False],
    }


@pytest.mark.slow
def test_the_published_pages_and_the_readme_are_of_the_summary(command):
    done = command("leaderboard", "--official", "--out", "site")
    assert done.out.count("headline") == 1
    for page in Path("site").glob("*.md"):
        assert page.read_bytes() == (ROOT / "docs/leaderboard" / page.name).read_bytes()
    table = re.search(
        r"^\| Learner.*?\n\n", Path("site/leaderboard.md").read_text("utf-8"), re.S | re.M
    )
    assert table[0] in (ROOT / "README.md").read_text(encoding="utf-8")
