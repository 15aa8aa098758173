import errno
import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gridmfg
from gridmfg.cli.benchmark import submit
from gridmfg.errors import LIMITS
from gridmfg.leaderboard.bench import run_job
from gridmfg.leaderboard.jobs import Job
from gridmfg.leaderboard.submissions import About, pack


def run(learner, seed, folder="runs", **settings):
    job = Job("EVCharging-v0", {}, learner, settings, "equilibrium", seed, 9000)
    run_job(job).write(Path(folder, job.folder))
    return Path(folder, job.folder)


@pytest.fixture(scope="module")
def made_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("submission")
    for seed in range(2):
        run("fp", seed, folder / "runs", iterations=1)
    about = "<b>Mine</b>", ["=1+1"], "https://example.org/a_(b)"
    submit(folder / "runs", folder / "mine.zip", *about)
    return folder


@pytest.fixture
def packed(command, made_once):
    shutil.copytree(made_once, ".", dirs_exist_ok=True)
    return Path("mine.zip")


def test_a_submission_verifies_and_ranks_and_holds_a_seedless_policy_once(packed, command):
    with zipfile.ZipFile(packed) as archive:
        assert sum(name.endswith("policy.npz") for name in archive.namelist()) == 1
    lines = command("verify", packed, "runs").out.splitlines()
    assert lines[0].startswith("ok mine.zip/equilibrium/EVCharging-v0/fp-")
    assert lines[-1] == "4 verified, 0 flagged"
    assert command("leaderboard", packed, "--out", "site").code == 0
    page = Path("site/index.html").read_text()
    assert 'href="https://example.org/a_(b)" rel="nofollow noopener">&lt;b&gt;Mine' in page
    assert ">provisional<" in page
    assert ",'=1+1," in Path("site/leaderboard.csv").read_text()
    assert "exists" in command("submit", "runs", "--out", packed).err


@pytest.mark.parametrize("link", ["javascript:alert(1)", 'https://a.b/"><i>', "file:///x", "//a.b"])
def test_only_web_links_are_linked(packed, command, link):
    pack(Path("runs"), About(name="mine", link=link), packed)
    command("leaderboard", packed, "--out", "site")
    assert "href=" not in Path("site/index.html").read_text()
    assert "](" + link[:2] not in Path("site/leaderboard.md").read_text()


@pytest.mark.medium
def test_submit_refuses_two_learners_and_a_false_claim(command):
    path = run("fp", 0, iterations=3) / "result.json"
    result = json.loads(path.read_text())
    path.write_text(json.dumps(result | {"score": result["score"] | {"cost": 0}}))
    about = "--name", "a", "--author", "b", "--author", "c", "--link", "d"
    assert "fail verification" in command("submit", "runs", "--out", "a.zip", *about).err
    run("fp", 1, iterations=4)
    assert "one learner" in command("submit", "runs", "--out", "a.zip").err
    assert not Path("a.zip").exists()


def copy_under(seed, folder):
    copy = Path(shutil.copytree(folder, folder.with_name(f"seed-{seed}")))
    result = json.loads((copy / "result.json").read_text())
    (copy / "result.json").write_text(json.dumps(result | {"seed": seed}))
    return copy


@pytest.mark.parametrize(
    ("task", "track", "is_solved", "flagged"),
    [
        ("PriceFormation-v0", "response", True, 0),
        ("PriceFormationBounded-v0", "response", False, 1),
        ("EVCharging-v0", "equilibrium", True, 1),
    ],
)
@pytest.mark.slow
def test_seeds_may_share_a_policy_only_if_it_is_the_best_response(
    command, task, track, is_solved, flagged
):
    job = Job(task, {}, "fitted-q", {}, track, 0, 20_000)
    done = run_job(job)
    assert (done.result.gap < 1e-4) == is_solved
    done.write(Path("runs", job.folder))
    copy_under(1, Path("runs", job.folder))
    assert f"{2 - flagged} verified, {flagged} flagged" in command("verify", "runs").out


@pytest.mark.filterwarnings("ignore:fitted-q may be far")
def test_a_policy_that_is_copied_under_another_seed_is_noticed(command):
    first, _ = run("fitted-q", 0), run("fitted-q", 1)
    copy = copy_under(2, first)
    with np.load(first / "policy.npz") as arrays:
        np.savez(copy / "policy.npz", **arrays, padding=1)
    printed = command("verify", "runs").out
    assert "seed-2: its policy is a copy of that of seed 0" in printed
    assert "2 verified, 1 flagged" in printed


def add(name, content="", **attributes):
    def spoil(path):
        member = zipfile.ZipInfo(name)
        for attribute, value in attributes.items():
            setattr(member, attribute, value)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(member, content)

    return spoil


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "damaged"),
        (flip_a_byte, "damaged"),
        (add("../result.json"), "outside itself"),
        (add("/result.json"), "outside itself"),
        (add("a\\..\\..\\result.json"), "outside itself"),
        (add("a/policy.npz", "../../x", external_attr=0o120777 << 16), "outside itself"),
        (add("submission.json/result.json"), "as a file and as a folder"),
        (add("a/curve.csv", "0" * 200_000), "limit is 100,000"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(
    packed, command, monkeypatch, spoil, complaint
):
    spoil(packed)
    monkeypatch.setitem(LIMITS, "bytes in an unpacked submission", 100_000)
    monkeypatch.setattr("tempfile.TemporaryDirectory", None)
    for name in ("verify", "leaderboard"):
        done = command(name, packed)
        assert (done.code, "mine.zip" in done.err, complaint in done.err) == (2, True, True)
    assert [path.name for path in Path("runs").iterdir()] == ["equilibrium"]


def test_a_full_disk_names_the_file(packed, command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left on device: 'b.zip'" in command("submit", "runs", "--out", "b.zip").err


def test_a_network_of_arrays_is_what_it_says_and_survives_its_file(tmp_path):
    rng = np.random.default_rng(0)
    (first, last), seen = (rng.normal(size=x) for x in ((5, 8), (8, 1))), rng.normal(size=(9, 5))
    network = gridmfg.MLP([(first, np.ones(8)), (last, [0.5])], "relu", 1, [2] * 5, squash=3)
    gridmfg.save_policy(network, tmp_path / "a.npz")
    wanted = 3 * np.tanh(np.maximum((seen - 1) / 2 @ first + 1, 0) @ last + 0.5)
    np.testing.assert_allclose(gridmfg.load_policy(tmp_path / "a.npz")(seen), wanted, atol=1e-5)
    with pytest.raises(gridmfg.InputError, match=r"layer 0 has weights \(8, 5\)"):
        gridmfg.MLP([(first.T, np.ones(8)), (last, [0.5])])
