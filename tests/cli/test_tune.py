import sys
import tomllib
from pathlib import Path

import pytest

import gridmfg
from gridmfg.algorithms import tuning
from gridmfg.leaderboard.own_code import OwnCode

TUNE = ("tune", "fp", "EVCharging-v0", "--setting", "iterations=8")


@pytest.mark.slow
def test_the_printed_settings_beat_the_starting_ones(command):
    done = command(*TUNE, "--trials", 6)
    table = tomllib.loads(done.out)["settings"]["fp"]
    assert (done.code, table["iterations"]) == (0, 8)
    tuned, before = (
        gridmfg.score("EVCharging-v0", gridmfg.train("fp", "EVCharging-v0", **settings))
        for settings in (table, {"iterations": 8})
    )
    assert tuned.exploitability.normalized < before.exploitability.normalized / 2
    assert f"{tuned.exploitability.normalized:.2e}" in done.out


@pytest.mark.slow
def test_a_search_that_was_cut_off_resumes_to_the_same_end(command, monkeypatch):
    def dying(*arguments, prepared=tuning.prepared, **options):
        seeds.append(arguments[3])
        if len(seeds) == 4:
            raise KeyboardInterrupt
        return prepared(*arguments, **options)

    whole, seeds = command(*TUNE, "--trials", 7, "--out", "whole"), []
    monkeypatch.setattr(tuning, "prepared", dying)
    assert command(*TUNE, "--trials", 7).code != 0
    assert command(*TUNE, "--trials", 7).out == whole.out
    assert seeds == [100] * 8


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("tune", "pppo", "DSM-v0"), "did you mean 'ppo'"),
        (("tune", "beliefs", "DSM-v0"), "prosumer tasks"),
        ((*TUNE, "--trials", 0), "--trials"),
        ((*TUNE, "--setting", "recncy=1"), "did you mean 'recency'"),
        ((*TUNE, "--setting", "recency=1", "--setting", "max_share=1"), "is fixed"),
    ],
)
def test_bad_input_is_named(command, arguments, complaint):
    done = command(*arguments)
    assert done.code == 2
    assert complaint in done.err


def test_a_search_in_which_all_diverge_prints_no_settings(command):
    game = "DSM-v0", "--variant", 113, "--setting", "max_share=0.03"
    done = command("tune", "fp", *game, "--trials", 1)
    assert (done.code != 0, done.out) == (True, "")
    assert ("[1/1] diverged" in done.err, "every trial diverged" in done.err) == (True, True)


def test_a_change_to_ones_own_game_starts_a_new_search(command, monkeypatch):
    source = "from tests import own_games\nclass Short(own_games.Heaters):\n    steps = 3\n"
    Path("short.py").write_text(source)
    monkeypatch.syspath_prepend(Path.cwd())
    search = "tune", "fp", "short:Short", "--setting", "iterations=2", "--trials"
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(OwnCode, "of", lambda task, learner: None)
        assert command(*search, 2).code == 0
    resumed = command(*search, 1).err
    assert ("if your game changed" in resumed, "[2/1]" in resumed) == (True, True)
    Path("short.py").write_text(source + "# Changed.")
    assert command(*search, 1).err.startswith("[1/1]")


def test_a_damaged_file_of_trials_is_named_and_kept(command):
    command(*TUNE, "--trials", 1)
    (file,) = Path("runs/tuning").glob("*.db")
    file.write_text("not a database, " * 20)
    done = command(*TUNE)
    assert (done.code, file.read_text()) == (2, "not a database, " * 20)
    assert file.name in done.err


def test_without_the_extra_it_names_the_install(command, monkeypatch):
    monkeypatch.delitem(sys.modules, "gridmfg.algorithms.tuning")
    monkeypatch.setitem(sys.modules, "optuna", None)
    assert "[tune]" in command(*TUNE).err


@pytest.mark.slow
def test_several_tasks_variants_share_one_general_setting(command):
    tasks = "EVCharging-v0", "PriceFormation-v0"
    done = command("tune", "mfq", *tasks, "--variants", "--steps", 10_000, "--trials", 2)
    table = tomllib.loads(done.out)["settings"]["mfq"]
    assert table["general"] is True
    games = [gridmfg.variant(task, 100) for task in tasks]
    scores = [gridmfg.score(x, gridmfg.train("mfq", x, 10_000, 100, **table)) for x in games]
    first, second = (score.exploitability.normalized for score in scores)
    assert f"seeds: {(first * second) ** 0.5:.2e}" in done.out


@pytest.mark.parametrize("variants", [False, True])
@pytest.mark.medium
def test_what_is_printed_pastes_into_an_experiment(command, variants):
    options = "--steps", 10_000, "--trials", 2, *["--variants"] * variants
    printed = command("tune", "mfq", "EVCharging-v0", *options).out
    Path("tuned.toml").write_text(
        'format_version = 1\ntasks = ["EVCharging-v0"]\nlearners = ["mfq"]\nseeds = [100]\n'
        f"steps = 10_000\nvariants = {str(variants).lower()}\n{printed}"
    )
    assert command("run", "tuned.toml", "--out", "out").code == 0
    assert f"seeds: {gridmfg.load_results('out').gap.item():.2e}" in printed


@pytest.mark.filterwarnings("default:variants below")
def test_tuning_on_an_official_variant_is_warned_of(command):
    assert "below 100 are for results" in command(*TUNE, "--variant", 3, "--trials", 1).err
