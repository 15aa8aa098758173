"""The published results: their summary, their settings, and a sample of their scores."""

import json
from pathlib import Path

import pytest

from gridmfg.leaderboard.bench import is_finished
from gridmfg.leaderboard.config import read_experiment
from gridmfg.leaderboard.entries import entrants
from gridmfg.leaderboard.official import SUMMARY, official_entrants, write_summary
from gridmfg.leaderboard.standings import standings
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
    assert (tmp_path / "summary").read_text() == SUMMARY.read_text()
    assert not left_out
    assert sum(path.stat().st_size for path in (ROOT / "results").iterdir()) < 30e6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["leaderboard", "leaderboard_extended", "leaderboard_tracks"])
def test_every_official_run_is_there_with_todays_settings(published, name):
    jobs = read_experiment(ROOT / f"configs/{name}.toml").jobs()
    assert [job.folder for job in jobs if not is_finished(job, published[job.learner].root)] == []


@pytest.mark.slow
def test_a_run_of_each_learner_on_each_game_still_verifies(published):
    tasks = "PriceFormationBounded-v0", "DSMPricing-v0", "ProsumerShocks-v0", "DSMConvex-v0"
    for name, source in published.items():
        sample = [x for x in source.folders() if x.name == "seed-1" and x.parts[-3] in tasks]
        found = [complaints(x) for x in sample if x.parts[-4] == "equilibrium"]
        # `beliefs` plays the prosumer tasks alone.
        assert found == [[]] * (1 if name == "beliefs" else 4)


def test_a_users_runs_displace_no_official_entry(submit):
    before = standings(official=True).boards[0]
    submit("fitted-q", 1e-6), submit("fitted-q", 1e-6, seed=9, steps=5)
    after = standings(Path("runs"), official=True).boards[0]
    (mine,) = (entry for entry in after.entries if entry not in before.entries)
    assert [entry for entry in after.entries if entry is not mine] == before.entries
    assert (mine.name, mine.status) == ("fitted-q (yours)", "not verified, provisional")
    assert json.loads(SUMMARY.read_text().splitlines()[0]) == {"format_version": 1}
