import gc
import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from gridmfg.cli.main import main

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The garbage collector need not go through torch and thousands of tests again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """One folder for all workers of this run, so that each market is solved once."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        is_worker = folder.name.startswith("popen-")
        patch.setenv("GRIDMFG_CACHE", str((folder.parent if is_worker else folder) / "solved"))
        yield


@pytest.fixture
def shared_data():
    """The publishers' own files, which are not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the publishers' files are not here")
    return folder


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `gridmfg ...` in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Finished(stopped.value.code or 0, *capsys.readouterr())

    return run
