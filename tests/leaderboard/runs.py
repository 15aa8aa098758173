"""Short ways to the verdict on a run, and to the entries of a board."""

from gridmfg.leaderboard.standings import standings
from gridmfg.leaderboard.verification import verdict_of


def complaints(folder):
    return verdict_of(folder).complaints


def learners(board):
    """Its entries without the reference rule."""
    return [entry for entry in board.entries if entry.kind]


def only_entry(path, **options):
    (entry,) = learners(standings(path, **options).boards[0])
    return entry
