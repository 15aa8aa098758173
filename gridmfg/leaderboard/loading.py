"""Stored runs as a table, for a user's own analysis."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridmfg.algorithms.tracks import TRACKS
from gridmfg.errors import InputError
from gridmfg.games.registry import REGISTRY
from gridmfg.leaderboard.entries import fault_of, why_on_no_board
from gridmfg.leaderboard.jobs import CurvePoint
from gridmfg.leaderboard.official import official_entrants
from gridmfg.leaderboard.results import Result, read_run
from gridmfg.leaderboard.submissions import Source, opened
from gridmfg.leaderboard.verification import stored_policy
from gridmfg.policies import AnyPolicy
from gridmfg.support.files import FilePath, naming

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = (
    *("track", "task", "learner", "kind", "seed", "steps", "gap", "variant"),
    *("board", "fault", "entry", "official", "parameters", "steps_used", "seconds"),
    *("exploitability", "regret", "social_gap", "cost", "price_error", "run"),
)
COUNTS = "variant", "steps_used"
FIGURES = "gap", "seconds", *TRACKS.values(), "cost", "price_error"


@dataclass(frozen=True, repr=False)
class StoredRun:
    """The run in the folder `inside` of `source`, which is a folder or a submission."""

    source: Path
    inside: Path
    _points: Sequence[CurvePoint] = field(compare=False)
    _is_summary: bool = False

    def __repr__(self) -> str:
        return (self.source / self.inside).as_posix()

    def curve(self) -> "DataFrame":
        """The normalised `gap` at some checkpoints, with their `iteration` and `steps`."""
        from pandas import DataFrame

        return DataFrame(self._points, columns=CurvePoint._fields)

    def policy(self) -> AnyPolicy:
        """The last policy of the run. Raises `InputError` if none is stored."""
        if self._is_summary:
            raise InputError(
                "the official summary holds no policies: give load_results the submission "
                f"results/{self.source} of gridmfg's repository"
            )
        with opened([self.source]) as (source, *_), naming(repr(self)):
            return stored_policy(
                read_run(source.root / self.inside).result, source.root / self.inside
            )


def load_results(*paths: FilePath, official: bool = False) -> "DataFrame":
    """A table with a row for each run in these folders and submissions.

    Figures are those that the runs claim: nothing is scored again. A run that is damaged is left
    out, with a warning.

    Args:
        paths: Folders, which are searched to any depth, and submissions.
        official: Add the official runs. Of their figures, the package holds only the `gap`.

    Returns:
        A DataFrame. `gap` is the track's, normalised, and `steps` the budget. `fault` is empty
        unless the run failed, has a caveat or broke its budget. `entry` also names any changed
        settings, or the submission. Each cell of `run` has the methods `curve()` and `policy()`.

    Examples:
        >>> runs = gridmfg.load_results(official=True).query("learner == 'mfq'")
        >>> list(runs.run.iloc[0].curve())
        ['iteration', 'steps', 'gap']
    """
    from pandas import DataFrame

    if not paths and not official:
        raise InputError("give a folder of runs, a submission, or official=True")
    rows, folders = list(_official_rows()) if official else [], set[Path]()
    with opened([_as_path(each) for each in paths]) as sources:
        for source, folder in ((x, folder) for x in sources for folder in x.folders()):
            if folder.resolve() not in folders:  # One path may lie within another.
                folders.add(folder.resolve())
                try:
                    rows.append(_row(source, folder))
                except InputError as error:
                    warnings.warn(f"{source.shown(folder)} is left out: {error}", stacklevel=2)
    if doubtful := sum(bool(row["fault"]) for row in rows):
        advice = "the other seeds alone would flatter their learner"
        warnings.warn(f"{doubtful} of the runs have a fault, and {advice}", stacklevel=2)
    types = dict.fromkeys(COUNTS, "Int64") | dict.fromkeys(FIGURES, float)
    return DataFrame(rows, columns=COLUMNS).astype(types)


def _as_path(given: Any) -> Path:
    try:
        return Path(given)
    except TypeError:
        raise InputError(
            f"each path is an argument of its own, and {given!r:.60} is none"
        ) from None


def _row(source: Source, folder: Path) -> dict[str, Any]:
    result, curve, *_ = read_run(folder)
    return {
        **{name: getattr(result, name) for name in COLUMNS if name in Result.model_fields},
        **_figures(result),
        "gap": math.nan if result.gap is None else result.gap,
        "board": "" if why_on_no_board(result) else _suite(result.task, result.variant),
        "fault": fault_of(result),
        "entry": source.about.name if source.about else result.entry_name,
        "official": False,
        "parameters": json.dumps(result.parameters) if result.parameters else "",
        "run": StoredRun(source.path.absolute(), folder.relative_to(source.root), curve),
    }


def _suite(task: str, variant: int | None) -> str | None:
    return REGISTRY[task].suite if variant is None else "challenge"


def _figures(result: Result) -> dict[str, Any]:
    if (score := result.score) is None:
        return {}
    gaps = {name: getattr(score, name).normalized for name in TRACKS.values()}
    return gaps | {"cost": score.cost, "price_error": score.price_error}


def _official_rows() -> Iterator[dict[str, Any]]:
    for entrant in official_entrants():
        who = {"learner": entrant.name, "entry": entrant.name, "kind": entrant.kind}
        for run in entrant.outcomes:
            curve = [CurvePoint(int(at), int(steps), gap) for at, gap, steps in run.curve]
            inside = Path(run.track, run.task, f"seed-{run.seed}")
            stored = StoredRun(Path(entrant.origin), inside, curve, _is_summary=True)
            own = {TRACKS[run.track]: run.gap, "official": True, "parameters": "", "run": stored}
            yield run._asdict() | who | own | {"board": _suite(run.task, run.variant)}
