"""Each recipe, as it stands in the docs, against the real library."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gridmfg

FOLDER = Path(__file__).parents[2] / "docs/recipes"
RECIPES = sorted(FOLDER.glob("*.md"))


def last_line(script, folder):
    (folder / "recipe.py").write_text(script, encoding="utf-8")
    # Should a recipe ever lose its own copy, this keeps Ray from the cloud's metadata addresses.
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    environment = os.environ | {"HOME": str(folder)}
    command = [sys.executable, "recipe.py"]
    return subprocess.check_output(command, cwd=folder, env=environment, timeout=600).split()[-1]


@pytest.mark.parametrize("page", RECIPES, ids=lambda page: page.stem)
def test_it_learns_and_is_scored_without_a_caveat(page, tmp_path):
    (script,) = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    script += "assert not score.caveats\n"
    if page.stem == "rllib":
        script += "assert Path.home() != Path.cwd() and any(Path.home().glob('ray_bootstrap*'))"
    assert float(last_line(script, tmp_path)) < 0.8
    assert not list(tmp_path.glob("ray_results"))


@pytest.mark.parametrize(
    ("name", "kind"), [("jax_ppo", "model-free"), ("jax_gradients", "given model")]
)
def test_a_jax_recipe_learns_and_can_be_submitted(name, kind, tmp_path):
    script = Path(shutil.copy(FOLDER / f"{name}.py", tmp_path)).read_text(encoding="utf-8")
    assert float(last_line(script + "    assert not score.caveats", tmp_path)) < 0.02
    for command in (
        f"run EVCharging-v0 --learner {name}:train --steps 50000 --out runs",
        "submit runs --out entry.zip --name Mine --author Me",
    ):
        subprocess.run(
            [sys.executable, "-m", "gridmfg", *command.split()], cwd=tmp_path, check=True
        )
    (run,) = gridmfg.load_results(tmp_path / "entry.zip").itertuples()
    assert run.kind == kind
    assert 35_000 < run.steps_used <= 50_000


def test_torchrl_makes_a_gym_env(tmp_path):
    script = (
        "import gridmfg, torchrl.envs as e; print(len(e.GymEnv('gridmfg/DSM-v0').rollout(200)))"
    )
    assert last_line(script, tmp_path) == b"96"
