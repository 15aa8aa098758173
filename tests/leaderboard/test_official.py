"""The published results: their summary, their settings, and a sample of their scores."""

import json
from pathlib import Path

import pytest

from gridmfg.algorithms.registry import KINDS
from gridmfg.baselines.reference import RULE_GAPS
from gridmfg.games.registry import SUITES
from gridmfg.leaderboard.bench import is_finished
from gridmfg.leaderboard.cells import interval_text, ratio_text
from gridmfg.leaderboard.config import read_experiment
from gridmfg.leaderboard.entries import RankedRun, entrants
from gridmfg.leaderboard.official import SUMMARY, official_entrants, write_summary
from gridmfg.leaderboard.standings import standings
from gridmfg.leaderboard.statistics import FLOOR
from gridmfg.leaderboard.submissions import opened
from gridmfg.leaderboard.verification import complaints

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def published():
    files = dict.fromkeys(ROOT / "results" / each.origin for each in official_entrants())
    with opened(list(files)) as sources:
        yield {source.path.stem: source for source in sources}


def test_the_summary_is_that_of_the_files(published, tmp_path):
    found, left_out = entrants(list(published.values()), verify=False)
    for entrant in found:
        entrant.verified = True
    write_summary(found, tmp_path / "summary")
    files = tmp_path / "summary", SUMMARY
    for claimed, verified in zip(*(x.read_text().splitlines() for x in files), strict=True):
        claimed, verified = json.loads(claimed), json.loads(verified)
        if isinstance(claimed, dict):
            name = claimed.get("about", {}).get("name")
        else:
            # The summary holds what verification computed, which may round otherwise.
            claimed, verified = RankedRun(*claimed), RankedRun(*verified)
            # The claims of fitted-q on DSM were of its policies without the clip.
            room = 0.3 if name == "fitted-q" and "DSM" in claimed.task else 1e-3
            assert verified.gap == pytest.approx(claimed.gap, rel=room, abs=1e-7)
            assert verified.price == pytest.approx(claimed.price, rel=2e-3, abs=1e-4)
            claimed, verified = ([*x[:5], x.fault, x.curve] for x in (claimed, verified))
        assert claimed == verified
    assert not left_out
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


def test_a_claim_from_before_the_clip_verifies(published):
    assert not complaints(published["fitted-q"].root / "response/DSMPricing-v0/fitted-q/seed-4")


def equilibrium_board(suite, *paths):
    boards = standings(*paths, official=True).boards
    return next(x for x in boards if (x.track, x.suite) == ("equilibrium", suite))


def test_a_users_runs_displace_no_official_entry(submit):
    before = equilibrium_board("core")
    submit("fitted-q", 1e-6), submit("fitted-q", 1e-6, seed=9, steps=5)
    after = equilibrium_board("core", Path("runs"))
    (mine,) = (entry for entry in after.entries if entry not in before.entries)
    assert [entry for entry in after.entries if entry is not mine] == before.entries
    assert (mine.name, mine.status) == ("fitted-q (yours)", "not verified, provisional")
    assert json.loads(SUMMARY.read_text().splitlines()[0]) == {"format_version": 2}


def headline_cell(entry):
    if entry is None or not entry.overall:
        return "–"
    coverage = f", {entry.coverage}" if entry.coverage else ""
    return f"{ratio_text(entry.overall.middle)} ({interval_text(entry)}){coverage}"


def readme_rows():
    boards = [{x.name: x for x in equilibrium_board(suite).entries} for suite in SUITES]
    kinds = {x.name: x.kind for board in boards for x in board.values() if x.overall}
    for name in sorted(kinds, key=lambda name: KINDS.index(kinds[name])):
        entries = [board.get(name) for board in boards]
        runs = [run for x in entries if x for own in x.runs.values() for run in own]
        worst = max(runs, key=lambda run: max(run.gap, FLOOR) / RULE_GAPS[run.task])
        ratio = ratio_text(max(worst.gap, FLOOR) / RULE_GAPS[worst.task])
        place = f"`{worst.task}`" + ("" if worst.variant is None else f", variant {worst.variant}")
        cells = *map(headline_cell, entries), f"{ratio} on {place}"
        yield f"| {kinds[name]} | `{name}` | {' | '.join(cells)} |"


def test_the_readme_shows_every_ranked_learner_on_every_board():
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    assert [x for x in lines if x.startswith(tuple(f"| {kind} |" for kind in KINDS))] == list(
        readme_rows()
    )
