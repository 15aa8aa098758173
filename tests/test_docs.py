"""The examples run, and links and settings are those of the product."""

import re
from pathlib import Path

import pytest

import gridmfg
from gridmfg.algorithms.registry import LEARNERS, configured
from gridmfg.validation import field_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    """A block marked `py` needs the reader's own files, and is not run."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(example, {})
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("learner", LEARNERS)
def test_every_setting_is_documented(learner):
    page = (ROOT / "docs/learners.md").read_text(encoding="utf-8")
    settings = configured(learner, gridmfg.game("Prosumer-v0"), "equilibrium", {})
    assert all(f"`{name}`" in page for name in field_names(settings))
