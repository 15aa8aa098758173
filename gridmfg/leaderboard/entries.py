"""From folders and submissions to entries: a learner's runs, and what is known of them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gridmfg.algorithms.registry import most_informed
from gridmfg.algorithms.tracks import TRACKS
from gridmfg.errors import InputError
from gridmfg.games.registry import BUILT_IN, CHALLENGE, REGISTRY
from gridmfg.leaderboard.results import Result, Run, read_run
from gridmfg.leaderboard.submissions import About, Source
from gridmfg.leaderboard.verification import Verdict, verdicts
from gridmfg.support.files import one_line
from gridmfg.support.progress import tracked


class RankedRun(NamedTuple):
    """All that a leaderboard needs of a run.

    `gap` is the track's, normalised. It is None for a run with a `fault`, which leaves its entry
    without a rank. `curve` holds (iteration, gap, steps).
    """

    folder: str
    task: str
    track: str
    seed: int
    steps: int
    gap: float | None
    fault: str = ""
    curve: Sequence[Sequence[float]] = ()
    price: Sequence[float] = ()
    exact_price: Sequence[float] = ()
    variant: int | None = None


@dataclass
class Entrant:
    """A learner with one set of settings, from one submission or from the folders.

    `origin` is that submission's file. `verified` says that every run was scored again.
    `kind` is the most informed of its runs', as one run may pass what it solved on to the next.
    """

    name: str
    kind: str
    verified: bool
    origin: str = ""
    about: About | None = None
    official: bool = False
    steps_unknown: bool = False
    met_exact_crowd: bool = False
    outcomes: list[RankedRun] = field(default_factory=list)
    code_digests: set[str | None] = field(default_factory=set)


def entrants(
    sources: Sequence[Source], verify: bool, workers: int = 1
) -> tuple[list[Entrant], list[tuple[str, str]]]:
    """Also each run that is left out, with the reason.

    Folders pool their runs. A submission keeps to itself, so it cannot change another's entry.
    """
    ranked, left_out, damaged = [], [], []
    for source in sources:
        for folder in source.folders():
            is_only_folder = len(sources) == 1 and not source.is_packed
            place = folder.relative_to(source.root) if is_only_folder else source.shown(folder)
            shown = one_line(place.as_posix())
            try:
                run = read_run(folder)
            except InputError as error:
                damaged.append((folder, shown, one_line(error)))
                continue
            if reason := why_on_no_board(run.result):
                left_out.append((shown, one_line(reason)))
            else:
                ranked.append((source, folder, shown, run))

    sound = [(source, x) for source, x, _, run in ranked if verify and not fault_of(run.result)]
    pairs = zip(tracked(sound, "verifying"), verdicts(sound, workers), strict=True)
    checked = {folder: verdict for (_, folder), verdict in pairs}
    found: dict[tuple[str, str, str], Entrant] = {}
    beside: dict[Path, tuple[Entrant, RankedRun]] = {}
    for source, folder, shown, run in ranked:
        result, origin = run.result, one_line(source.path) if source.is_packed else ""
        key = origin, result.learner, json.dumps(result.changed_settings, sort_keys=True)
        name = one_line(source.about.name) if source.about else result.entry_name
        entrant = found.setdefault(key, Entrant(name, result.kind, verify, origin, source.about))
        entrant.kind = most_informed(entrant.kind, result.kind)
        is_own_and_scored = result.code_digest is not None and result.error is None
        entrant.steps_unknown |= is_own_and_scored and result.steps_used is None
        entrant.met_exact_crowd |= result.met_exact_crowd
        entrant.code_digests.add(result.code_digest)
        entrant.outcomes.append(_outcome(run, shown, checked.get(folder)))
        beside[folder.parent] = entrant, entrant.outcomes[-1]
    for folder, shown, reason in damaged:
        # Only its place tells whose run it was.
        if folder.name.startswith("seed-") and folder.parent in beside:
            (entrant, other), unreadable = beside[folder.parent], f"is unreadable: {reason}"
            entrant.outcomes.append(other._replace(folder=shown, gap=None, fault=unreadable))
        else:
            left_out.append((shown, reason))
    return list(found.values()), left_out


def _outcome(run: Run, shown: str, verdict: Verdict | None) -> RankedRun:
    """A verified run has the figures that verification computed, and not those that it claims."""
    result, score = run.result, run.result.score
    which = shown, result.task, result.track, result.seed, result.steps
    fault = fault_of(result)
    if verdict is not None:
        complaints, score = verdict.complaints, verdict.score
        fault = f"fails verification: {complaints[0]:.300}" if complaints else ""
    if fault or score is None:
        return RankedRun(*which, None, one_line(fault), variant=result.variant)
    gap = getattr(score, TRACKS[result.track])
    points = [(x.iteration, x.gap, x.steps) for x in run.curve]
    prices = score.price, score.exact_price
    return RankedRun(*which, gap.normalized, "", points, *prices, result.variant)


def fault_of(result: Result) -> str:
    if result.error is not None:
        return f"failed: {result.error:.300}"
    if result.caveats:
        return f"has a caveat: {result.caveats[0]:.300}"
    if result.over_budget:
        return f"used more steps than its budget: it {result.over_budget}"
    return "has no normalised gap" if result.gap is None else ""


def why_on_no_board(result: Result) -> str:
    if result.task not in BUILT_IN:
        return f"is of {result.task:.100}, which is not one of gridmfg's tasks"
    if REGISTRY[result.task].suite is None:
        return f"is of {result.task}, which is no benchmark task"
    if result.variant is None and REGISTRY[result.task].suite == "challenge":
        return f"is of {result.task} as it is, and that task ranks only on its variants"
    if result.variant is not None and result.task not in CHALLENGE:
        return f"is on a variant of {result.task}, which is no challenge task"
    if result.parameters:
        return f"has other parameters ({', '.join(result.parameters):.200})"
    return ""
