"""What a learner is, and how it declares the ranges that `gridmfg tune` searches."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

if TYPE_CHECKING:
    from gridmfg.algorithms.arena import Arena


class Learner(Protocol):
    """A frozen pydantic dataclass whose fields are the settings."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def learn(self, arena: "Arena") -> None:
        """Train within the arena's budget, and give each iteration's policy to `arena.report`."""


@dataclasses.dataclass(frozen=True)
class Between:
    """In a setting's `Annotated` type: `gridmfg tune` searches it between these two.

    The scale is logarithmic if `low` is above 0. A setting whose default is an int stays one,
    unless its type is `float`.
    """

    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class Around:
    """The same, within this factor of the present value: for what has the scale of the game."""

    factor: float


class OneOf:
    """In a setting's `Annotated` type: `gridmfg tune` searches it among these numbers or texts."""

    def __init__(self, *choices: float | str) -> None:
        self.choices = choices


Range = Around | Between | OneOf


def declared_ranges(hints: Mapping[str, Any]) -> dict[str, Range]:
    """From the types of settings, by name."""
    return {
        name: note
        for name, hint in hints.items()
        for note in getattr(hint, "__metadata__", ())
        if isinstance(note, Range)
    }
