import csv
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import gmean, trim_mean, ttest_1samp

import gridmfg
from gridmfg.algorithms.registry import LEARNERS
from gridmfg.leaderboard.names import COLOURS, RULE, colours
from gridmfg.leaderboard.standings import standings
from gridmfg.leaderboard.statistics import aggregate, interquartile
from tests.leaderboard.runs import learners

NAMES = ["<script>document.title='run'</script>", "=1+1;@x", "a|b [x](y) $\\bad{$\n# c", "../up"]


def test_the_means_agree_with_scipy():
    gaps = 10 ** np.random.default_rng(1).normal(np.linspace(-3, 0, 8)[:, np.newaxis], 0.3, (8, 5))
    assert aggregate(gaps).middle == pytest.approx(gmean(gaps.ravel()))
    assert np.log10(interquartile(gaps)) == pytest.approx(trim_mean(np.log10(gaps).ravel(), 0.25))
    of_one_task = ttest_1samp(np.log10(gaps[0]), 0).confidence_interval()
    assert np.log10(aggregate(gaps[:1])[1:]) == pytest.approx(list(of_one_task))


@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize("stds", [np.geomspace(0.03, 1, 8), [1, *[0.1] * 7], [0.3] * 8, [0.5, 0.1]])
def test_intervals_cover_the_geometric_mean(seeds, stds):
    logs = np.random.default_rng(seeds).normal(0, np.c_[stds], (1000, len(stds), seeds))
    covered = [low <= 10 <= high for _, low, high in map(aggregate, 10 * 10**logs)]
    assert 0.93 <= np.mean(covered) < 0.995


def test_gaps_are_floored_and_more_seeds_give_a_task_no_more_weight():
    assert aggregate([[0, 1e-30]]) == (pytest.approx(1e-4), None, None)
    assert aggregate([[1e-4] * 9, [1]]).middle == pytest.approx(1e-2)


def test_few_seeds_and_unchecked_claims_are_marked_everywhere(submit, command):
    for seed in range(5):
        submit("five", 2.0 ** (seed - 3), seed=seed)
    submit("made up", 1e-5), submit("other suite", 0.1, "DSMConvex-v0")
    printed = command("leaderboard", "runs", "--out", "site").out
    rows = csv.DictReader(Path("site/leaderboard.csv").read_text().splitlines())
    rows = {(row["learner"], row["task"]): row for row in rows}
    five, made_up = rows["five", "all"], rows["made up", "all"]
    assert float(five["low"]) < float(five["gap"]) == pytest.approx(0.5)
    assert (made_up["low"], made_up["provisional"], five["provisional"]) == ("", "True", "False")
    assert float(rows["reference rule", "all"]["gap"]) == pytest.approx(0.00164, rel=0.01)
    assert made_up["verified"] == "False"
    assert ("other suite", "all-extended") in rows
    pages = (Path("site", x).read_text() for x in ("index.html", "leaderboard.md", "pairs.csv"))
    assert all("not verified, provisional" in text for text in (printed, *pages))
    assert "cannot be verified" in command("leaderboard", "runs", "--verify", "--out", "b").out
    assert "made up" not in Path("b/index.html").read_text()


def test_only_comparable_runs_are_ranked_together(submit):
    for task in ("DSM-v0", "EVCharging-v0"):
        submit("slow", 0.5, task), submit("quick", 0.1, task), submit("fp", 1e-9, task)
        submit("quick", 0.9, task, changed_settings={"width": 8})
        submit("unlucky", 1e-5, task)
    submit("partial", 1e-5)
    odd = {
        submit("quick", 1e-5, seed=1, steps=9_000_000): "another budget than 2,000,000",
        submit("quick", 1e-5, seed=2, parameters={"days": 1}): "other parameters (days)",
        submit("quick", 1e-5): "repeats",
        submit("unlucky", 1e-5, seed=3, score=None, error="out of memory"): "failed: out of memory",
        submit("quick", 1e-5, seed=4, format_version=7): "format version 7",
        submit("quick", float("nan"), seed=5): "finite number",
        submit("quick", -1, seed=6): "greater than or equal to 0",
        submit("quick", 1e308, seed=8): "less than",
        submit("quick", 1, task="../DSM-v0"): "unknown id",
        (cut := submit("quick", 1e-5, seed=7)): "damaged",
    }
    (cut / "result.json").write_text('{"format_version": 1, "ta')
    found = standings(Path("runs"))
    (board,) = found.boards
    assert [(x.name, x.headline or x.why_no_place) for x in learners(board)] == [
        ("quick", pytest.approx(0.1)),
        ("slow", pytest.approx(0.5)),
        ("quick (width=8)", pytest.approx(0.9)),
        ("partial", "lacks runs on EVCharging-v0"),
        ("unlucky", "has a run that failed"),
        ("fp", pytest.approx(1e-4)),
    ]
    reasons = dict(found.left_out)
    assert len(reasons) == len(odd)
    assert all(part in reasons[folder.as_posix()] for folder, part in odd.items())


@pytest.fixture
def site(submit, command):
    for index, name in enumerate(NAMES):
        submit(name, 10.0**-index)
    submit("x", 1, score=None, error=NAMES[0])
    assert command("leaderboard", "runs", "--out", "site").code == 0
    return Path("site")


def test_names_stay_text_in_every_file(site):
    assert sorted(path.name for path in Path().iterdir()) == ["runs", "site"]
    cells = [
        cell
        for row in csv.reader((site / "leaderboard.csv").read_text().splitlines())
        for cell in row
    ]
    assert "'=1+1;'@x" in cells
    markdown = (site / "leaderboard.md").read_text()
    assert not any(markup in markdown for markup in ("<script", "[x]", "a|b", "\n# c"))
    assert not re.search(r"(src|href)=\"(?!data:)", (site / "index.html").read_text())


def test_the_page_sorts_and_fits_a_phone_in_chromium(site, tmp_path):
    chromium = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if chromium is None:
        pytest.skip("Chromium is not installed")
    probe = """<script>onload = () => {
        const cells = () => [...document.querySelectorAll(".sortable td:nth-child(6)")];
        const order = () => cells().map(x => x.dataset.value);
        const button = document.querySelector(".sortable th:nth-child(6) button");
        const found = [document.title, [...document.images].every(x => x.naturalWidth > 0)];
        for (const _ of [1, 2]) { button.click(); found.push(order().join(" ")); }
        document.documentElement.style.width = "360px";
        document.title = [...found, document.body.scrollWidth <= 360].join("|");
    }</script>"""
    (page := tmp_path / "probe.html").write_text((site / "index.html").read_text() + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    arguments = [chromium, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(arguments, capture_output=True, text=True, timeout=120, check=True).stdout
    title, images_load, rising, falling, fits = re.search("<title>(.*)</title>", dom)[1].split("|")
    assert (title, images_load, fits) == ("gridmfg leaderboard", "true", "true")
    assert rising.split() == falling.split()[::-1]
    expected = [0.001, 0.00164, 0.01, 0.1, 1, np.inf]
    assert list(map(float, rising.split())) == pytest.approx(expected, rel=0.01)


def test_a_learner_has_one_colour_on_every_board_and_no_other_is_near(submit):
    for task, order in (("DSM-v0", 1), ("DSMConvex-v0", -1)):
        for gap, learner in enumerate(["mine", "omd", "yours"][::order], start=1):
            submit(learner, gap, task)
    boards = standings(Path("runs")).boards
    core, extended = ({entry.name: entry.colour for entry in learners(x)} for x in boards)
    assert (core, list(core)) == (extended, list(extended)[::-1])
    assert set(COLOURS) == {*LEARNERS, RULE}
    found = np.array([list(bytes.fromhex(x[1:])) for x in colours([*COLOURS, *"abcd"])])
    assert np.sort(cdist(found[-4:], found))[:, 1].min() > 80


def test_a_trial_gets_only_its_own_board(submit, command):
    submit("mine:train", 0.3, steps=1000)
    done = command(
        "leaderboard", "runs", "--official", "--label", "mine:train=Ours", "--out", "site"
    )
    assert (done.out.count("headline"), "another budget" in done.out) == (1, True)
    assert re.search(r"Ours.*0\.30", done.out)
    assert len(list(Path("site").iterdir())) == 6
    assert "did you mean 'mine:train'" in command("leaderboard", "runs", "--label", "mine=A").err


def test_settings_that_differ_late_make_two_entries(submit):
    shared = {f"a_long_setting_{at}": at for at in range(9)}
    for gap in (0.1, 0.2):
        submit("mine", gap, changed_settings=shared | {"z": gap})
    entries = learners(standings(Path("runs")).boards[0])
    assert [entry.headline for entry in entries] == pytest.approx([0.1, 0.2])
    assert len({x.name for x in entries}) == gridmfg.load_results("runs").entry.nunique() == 2
