"""The error for bad input, and the checks that many functions share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """Something the caller gave cannot be used. The message is one line and names the cause."""


class NotConverged(InputError):
    """A solver or a learner did not reach an answer for this input. Nothing is returned."""


class Damaged(InputError):
    """A stored file is absent, cut short or garbled, so nothing is lost by writing it again."""


class MissingExtra(InputError):
    """An optional library is not installed."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`. It names the nearest that is."""
    by_folded = {choice.casefold(): choice for choice in valid}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {name!r}: did you mean {by_folded[nearest[0]]!r}?")
    return InputError(f"unknown {kind} {name!r}: choose from {', '.join(by_folded.values())}")


def listed(names: Sequence[object], most: int = 8) -> str:
    """Users' names for a message: quoted, and cut short."""
    shown = ", ".join(f"{name!r:.60}" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """`value` as an int. A float such as 2e6 passes, as people write budgets that way."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def other_version(found: object, ours: int) -> str:
    """The complaint about a file's format version."""
    if isinstance(found, str) and found.strip() == str(ours):
        return f"has its format version in quotes, as text: write the number {ours} without them"
    return f"has format version {found!r:.20}, and this gridmfg reads {ours}"


def missing_extra(what: str, extra: str) -> InputError:
    torch = "torch==2.13.0 " if extra == "train" else ""
    return MissingExtra(
        f"{what} needs the '{extra}' extra. In the environment that has gridmfg, run: "
        f'pip install {torch}"gridmfg[{extra}]"'
    )
