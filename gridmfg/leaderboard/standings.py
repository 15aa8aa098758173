"""Which runs can be compared, and how they rank."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gridmfg.algorithms.registry import DEFAULT_STEPS, GIVEN_MODEL, KINDS
from gridmfg.algorithms.tracks import TRACKS
from gridmfg.baselines.reference import RULE_GAPS, RULE_GAPS_ON_VARIANTS
from gridmfg.errors import InputError, unknown
from gridmfg.games import registry
from gridmfg.leaderboard.entries import Entrant, RankedRun, entrants
from gridmfg.leaderboard.names import RULE, RULE_ON_VARIANTS, colour_numbers, distinct_names
from gridmfg.leaderboard.official import official_entrants
from gridmfg.leaderboard.statistics import Interval, aggregate, interquartile
from gridmfg.leaderboard.submissions import About, opened

FULL_SEEDS = 5
"""With fewer on any task, an entry is provisional."""
OFFICIAL_VARIANTS = range(FULL_SEEDS)


@dataclass
class Entry:
    """An entrant on one board. `overall` is None, with a reason, if it has no rank.

    `coverage` says over how many of the suite's tasks its headline is, unless that is all.
    `has_lost_runs` says that some had a fault, so that the figures of the rest may flatter it.
    """

    name: str
    kind: str
    verified: bool = False
    official: bool = False
    about: About | None = None
    runs: dict[str, list[RankedRun]] = field(default_factory=dict)
    overall: Interval | None = None
    iqm: float | None = None
    unranked_because: str = ""
    coverage: str = ""
    steps_unknown: bool = False
    met_exact_crowd: bool = False
    has_lost_runs: bool = False
    is_rule: bool = False
    colour_number: int = 0

    @property
    def uses_model(self) -> bool:
        return self.kind == GIVEN_MODEL

    @property
    def count(self) -> int:
        return 0 if self.is_rule else sum(map(len, self.runs.values()))

    @property
    def provisional(self) -> bool:
        counts = (
            sum(run.variant in (None, *OFFICIAL_VARIANTS) for run in runs)
            for runs in self.runs.values()
        )
        return not self.is_rule and min(counts, default=0) < FULL_SEEDS

    @property
    def status(self) -> str:
        if self.is_rule:
            return "hand-written"
        marks = {
            "official": self.official,
            "verified": self.verified,
            "not verified": not self.verified,
            "provisional": self.provisional,
            "steps unknown": self.steps_unknown,
            "met the exact crowd": self.met_exact_crowd,
            "faulty runs left out": self.has_lost_runs,
        }
        return ", ".join(mark for mark, applies in marks.items() if applies)

    def gaps(self, task: str) -> list[float]:
        return [run.gap or 0.0 for run in self.runs.get(task, [])]

    def median(self, task: str) -> float | None:
        return float(np.median(self.gaps(task))) if task in self.runs else None


@dataclass
class Board:
    """One track and one suite of tasks, with one budget. Entries are best first."""

    track: str
    steps: int
    tasks: list[str]
    entries: list[Entry]
    suite: str = "core"

    @property
    def gap_name(self) -> str:
        return TRACKS[self.track].replace("_", " ")

    @property
    def unit(self) -> str:
        """What the headline is a mean of."""
        if self.track == "equilibrium":
            return f"{self.gap_name} over the reference rule's"
        return f"normalised {self.gap_name}"

    def divisor(self, task: str) -> float:
        """From a normalised gap to `unit`."""
        return RULE_GAPS[task] if self.track == "equilibrium" else 1.0

    @property
    def key(self) -> str:
        """For the names of files."""
        return self.track if self.suite == "core" else f"{self.track}-{self.suite}"

    @property
    def title(self) -> str:
        return f"The {self.track} track" + ("" if self.suite == "core" else f", {self.suite} tasks")

    @property
    def on_variants(self) -> bool:
        return self.suite == "challenge"

    def label(self, task: str) -> str:
        return f"{task}@variant" if self.on_variants else task

    @property
    def rules(self) -> list[Entry]:
        """The rules' published gaps and, on the challenge board, theirs on its variants.

        The rules were fitted to the equilibrium track, so only it has them.
        """
        if self.track != "equilibrium":
            return []
        gaps: dict[str, Any] = {RULE: {task: [gap] for task, gap in RULE_GAPS.items()}}
        gaps |= {RULE_ON_VARIANTS: RULE_GAPS_ON_VARIANTS} if self.on_variants else {}
        rules = [Entry(name, "", is_rule=True) for name in gaps]
        for rule in rules:
            for task in self.tasks:
                own = gaps[rule.name][task]
                rule.runs[task] = [RankedRun("", task, self.track, 0, 0, gap) for gap in own]
            _give_headline(rule, self, self.tasks)
        return rules

    @property
    def rule(self) -> Entry | None:
        return next(iter(self.rules), None)

    def coverage(self, tasks: list[str]) -> str:
        count = len(registry.tasks(self.suite))
        return f"{len(tasks)} of {count} tasks" if len(tasks) < count else ""

    def groups(self) -> list[tuple[str, list[Entry]]]:
        """The ranked entries, by kind."""
        ranked = [entry for entry in self.entries if entry.overall]
        groups = [(kind.capitalize(), [x for x in ranked if x.kind == kind]) for kind in KINDS]
        return [group for group in groups if group[1]]

    def with_rule(self, entries: list[Entry]) -> list[Entry]:
        """Ranked entries of one kind, with the rules' rows in their places among them."""
        rules = self.rules
        for rule in rules:
            _give_headline(rule, self, self.tasks_for(entries[0]))
        return sorted([*rules, *entries], key=lambda entry: (entry.overall or [0])[0])

    def tasks_for(self, entry: Entry) -> list[str]:
        """Learners with the model do not play the tasks that hold markets out."""
        rules = {task: registry.resolved(registry.REGISTRY[task].rules) for task in self.tasks}
        return (entry.uses_model and [x for x in self.tasks if not rules[x].held_out]) or self.tasks


@dataclass
class Standings:
    """`left_out` holds each run's folder that is on no board, with the reason."""

    boards: list[Board]
    left_out: list[tuple[str, str]]
    entrants: list[Entrant] = field(default_factory=list)

    @property
    def credits(self) -> list[About]:
        abouts = (entry.about for board in self.boards for entry in board.entries)
        return list({str(about): about for about in abouts if about is not None}.values())


def standings(
    *paths: Path,
    verify: bool = False,
    official: bool = False,
    workers: int = 1,
    tasks: Sequence[str] = (),
    learners: Sequence[str] = (),
) -> Standings:
    """Of folders and submissions. With `official`, beside the official entries.

    `tasks` and `learners` choose some by name. One text may hold several, with commas between.
    """
    with opened(paths) as sources:
        given, left_out = entrants(sources, verify, workers)
    everyone = [*(official_entrants() if official else ()), *given]
    names, boards = distinct_names(everyone), []
    chosen_tasks = _chosen("task", tasks, [x.task for each in everyone for x in each.outcomes])
    chosen_names = _chosen("learner", learners, names)
    chosen = [
        [run for run in each.outcomes if name in chosen_names and run.task in chosen_tasks]
        for name, each in zip(names, everyone, strict=True)
    ]
    for suite, track in product(registry.SUITES, TRACKS):
        runs = [[run for run in own if _belongs(run, suite, track)] for own in chosen]
        runs = _on_the_same_variants(runs, left_out)
        if budgets := Counter(run.steps for own in runs for run in own):
            steps = DEFAULT_STEPS if DEFAULT_STEPS in budgets else budgets.most_common(1)[0][0]
            entries = [
                _entry(*each, steps, left_out) for each in zip(names, everyone, runs, strict=True)
            ]
            entries = [entry for entry in entries if entry.runs or entry.unranked_because]
            if played := [x for x in registry.tasks(suite) if any(x in y.runs for y in entries)]:
                boards.append(_ranked(Board(track, steps, played, entries, suite)))
    if (tasks or learners) and not boards:
        raise InputError("none of those learners has a run that ranks on one of those tasks")
    entries = [entry for board in boards for entry in board.entries]
    for entry, number in zip(entries, colour_numbers([x.name for x in entries]), strict=True):
        entry.colour_number = number
    return Standings(boards, sorted(left_out), given)


def _chosen(kind: str, asked: Sequence[str], present: list[str]) -> list[str]:
    """All that are present, if none are asked for."""
    names = [x.strip() for text in asked for x in ([text] if text in present else text.split(","))]
    for name in (name for name in names if name not in present):
        raise InputError(f"among these runs, {unknown(kind, name, present)}")
    return names or present


def _belongs(run: RankedRun, suite: str, track: str) -> bool:
    is_of_suite = run.task in registry.tasks(suite) and run.track == track
    return is_of_suite and (run.variant is not None) == (suite == "challenge")


def _on_the_same_variants(
    runs: list[list[RankedRun]], left_out: list[tuple[str, str]]
) -> list[list[RankedRun]]:
    """Variants differ in difficulty, so a free choice of them would flatter an entry."""
    if not any(run.variant in OFFICIAL_VARIANTS for own in runs for run in own):
        return runs
    for run in (run for own in runs for run in own if run.variant not in OFFICIAL_VARIANTS):
        last = OFFICIAL_VARIANTS[-1]
        left_out.append((run.folder, f"is on variant {run.variant}, and not on one of 0 to {last}"))
    return [[run for run in own if run.variant in OFFICIAL_VARIANTS] for own in runs]


def _entry(
    name: str, entrant: Entrant, runs: list[RankedRun], steps: int, left_out: list[tuple[str, str]]
) -> Entry:
    entry = Entry(name, entrant.kind, entrant.verified, entrant.official, entrant.about)
    entry.steps_unknown, seen = entrant.steps_unknown, set[tuple[str, int]]()
    entry.met_exact_crowd = entrant.met_exact_crowd and any(x.track != "response" for x in runs)
    for run in runs:
        which_game = run.task, run.seed if run.variant is None else run.variant
        if run.steps != steps:
            left_out.append((run.folder, f"has a budget of {run.steps:,} steps, not {steps:,}"))
        elif run.fault:
            left_out.append((run.folder, run.fault))
            # Its other seeds alone would flatter it.
            what, entry.has_lost_runs = run.fault.partition(":")[0], True
            which = "a failed run" if what == "failed" else f"a run that {what}"
            entry.unranked_because = f"has {which} on {run.task}"
        elif which_game in seen:
            same = "seed" if run.variant is None else "variant"
            left_out.append((run.folder, f"repeats the learner, task and {same} of another run"))
        else:
            seen.add(which_game)
            entry.runs.setdefault(run.task, []).append(run)
    if entry.runs and len(entrant.code_digests) > 1:
        entry.unranked_because = "has runs from several versions of its code"
    return entry


def _ranked(board: Board) -> Board:
    for entry in board.entries:
        tasks = board.tasks_for(entry)
        missing = [task for task in tasks if task not in entry.runs]
        if missing and not entry.unranked_because:
            entry.unranked_because = f"has no run on {', '.join(missing)}"
        elif not entry.unranked_because:
            _give_headline(entry, board, tasks)
    board.entries.sort(
        key=lambda x: (not x.overall, KINDS.index(x.kind), (x.overall or [0])[0], x.name)
    )
    return board


def _give_headline(entry: Entry, board: Board, tasks: list[str]) -> None:
    gaps = [entry.gaps(task) for task in tasks]
    divisors = list(map(board.divisor, tasks))
    entry.overall, entry.iqm = aggregate(gaps, divisors), interquartile(gaps, divisors)
    if entry.is_rule and entry.name == RULE:  # It is the unit, and scripts read it as "1".
        entry.overall, entry.iqm = Interval(1, None, None), 1
    entry.coverage = board.coverage(tasks)
