"""Which runs can be compared, and the boards that they make."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gridmfg.algorithms.registry import DEFAULT_STEPS, TRACKS, most_informed
from gridmfg.errors import InputError, unknown
from gridmfg.games import registry
from gridmfg.leaderboard.boards import OFFICIAL_VARIANTS, Board
from gridmfg.leaderboard.names import RULE, colours
from gridmfg.leaderboard.runs import as_table, stored_runs, summarised
from gridmfg.scoring.score import score
from gridmfg.scoring.solving import reference_policy
from gridmfg.support.progress import tracked

UNLIKE = "the official entries", "they have another budget or other variants than your runs"


class Standings(NamedTuple):
    """`left_out` holds each run's folder that is on no board, with the reason."""

    boards: list[Board]
    left_out: list[tuple[str, str]]
    runs: pd.DataFrame


def standings(
    *paths: Path,
    verify: bool = False,
    official: bool = False,
    workers: int = 1,
    tasks: Sequence[str] = (),
    learners: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
) -> Standings:
    """The boards that the runs in these folders and submissions are on; without any, all.

    `verify` scores the runs in folders again, as those in submissions always are. `tasks` and
    `learners` choose some by name; one text may hold several. `labels` rename entries.
    """
    scored_again = ("submissions", "folders") if verify else ("submissions",)
    stored, damaged = stored_runs(paths, official, scored_again, workers, labels)
    left_out = {*damaged, *_reasons(stored)}
    runs = _with_entries(stored[stored.left_out == ""], damaged)
    runs = runs[_is_chosen("task", tasks, runs.task) & _is_chosen("learner", learners, runs.entry)]
    names = [RULE, *runs.entry]
    boards, colour_of = [], dict(zip(names, colours(names), strict=True))
    for suite, track in product(registry.SUITES, TRACKS):
        on_it = runs[(runs.board == suite) & (runs.track == track)]
        # The user's own runs say which boards are shown, with which budget and on which variants.
        if (leading := on_it[~on_it.official] if paths else on_it).empty:
            continue
        is_alike, on_it = _compared(on_it, leading)
        left_out |= _reasons(on_it)
        if games := set(on_it.game[on_it.left_out == ""]):
            rule = _with_entries(as_table(rule_runs(track, games)), [])
            on_it = pd.concat([on_it[is_alike], rule])
            boards.append(Board(on_it.assign(colour=on_it.entry.map(colour_of))))
    if (tasks or learners) and not boards:
        raise InputError("none of those learners has a run that ranks on one of those tasks")
    return Standings(boards, sorted(left_out), stored)


def rule_runs(track: str, games: Iterable[Any], afresh: bool = False) -> list[dict[str, Any]]:
    """The reference rule's runs on these games. Official ones are read from the summary."""
    rules = [x for x in summarised() if not ("kind" in x or afresh) and x["track"] == track]
    known = {(run["task"], run["variant"]): run for run in rules}
    for task, variant in tracked(sorted(set(games) - known.keys()), RULE):
        game = registry.game(task, variant=variant)
        game = game.on_split(game.held_out[0]) if game.held_out else game
        gap = getattr(score(game, reference_policy(game), variant or 0), TRACKS[track]).normalized
        run = {"track": track, "task": task, "variant": variant, "gap": gap, "verified": True}
        known[task, variant] = run | {"name": RULE, "entry": RULE, "identity": RULE}
    return [known[game] for game in sorted(games) if known[game]["gap"] >= 0]


def _with_entries(runs: pd.DataFrame, damaged: list[tuple[str, str]]) -> pd.DataFrame:
    """Add each entry's damaged runs, give all its runs one kind, and add the column `game`."""
    # Only its place, TRACK/TASK/LEARNER/seed-N, tells whose run a damaged one was.
    places = runs.folder.map(_without_task_and_seed)
    lost = []
    for folder, reason in (x for x in damaged if Path(x[0]).name.startswith("seed-")):
        its_own = runs[places == _without_task_and_seed(folder)].drop_duplicates("board")
        lost.append(its_own.assign(folder=folder, fault=f"is unreadable: {reason}"))
    runs = pd.concat([runs, *lost], ignore_index=True)
    kinds = runs.kind.groupby(runs.identity)
    return runs.assign(
        # One run may pass what it solved on to the next.
        kind=kinds.transform(lambda own: most_informed(*own) if own.iloc[0] else ""),
        game=list(zip(runs.task, runs.variant.to_numpy(object, na_value=None), strict=True)),
    )


def _without_task_and_seed(folder: str) -> str:
    return re.sub(r"[^/]*/([^/]*)/seed-[^/]*$", r"\1", folder)


def _is_chosen(kind: str, asked: Sequence[str], column: pd.Series) -> pd.Series:
    """Which rows of the column hold a name that is `asked` for; all, if none is."""
    present = list(column.unique())
    names = [x.strip() for text in asked for x in ([text] if text in present else text.split(","))]
    for name in (name for name in names if name not in present):
        raise InputError(f"among these runs, {unknown(kind, name, present)}")
    return column.isin(names or present)


def _compared(runs: pd.DataFrame, leading: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """Which runs are like the `leading` ones; and all, with why each is left out, if it is."""
    steps = DEFAULT_STEPS if (leading.steps == DEFAULT_STEPS).any() else leading.steps.mode()[0]
    # Variants differ in difficulty, so a free choice of them would flatter an entry.
    usual = leading.variant[leading.steps == steps].isin(OFFICIAL_VARIANTS).any()
    has_budget, has_variant = runs.steps == steps, runs.variant.isin(OFFICIAL_VARIANTS) == usual
    is_alike = has_budget & has_variant
    places = runs.assign(seed=runs.variant.fillna(runs.seed))[is_alike & (runs.fault == "")]
    places = places.sort_values("gap", ascending=False, kind="stable")
    repeats = places.index[places.duplicated(["identity", "task", "seed"])]
    reasons = runs.fault.mask(runs.index.isin(repeats), "repeats another run, and the worst counts")
    reasons[~has_variant] = f"is on a variant other than 0 to {OFFICIAL_VARIANTS[-1]}"
    reasons[~has_budget] = f"has another budget than {steps:,} steps"
    return is_alike, runs.assign(left_out=reasons)


def _reasons(runs: pd.DataFrame) -> set[tuple[str, str]]:
    left_out = runs[runs.left_out != ""].itertuples()
    return {UNLIKE if run.official else (run.folder, run.left_out) for run in left_out}
