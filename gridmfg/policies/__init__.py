"""What counts as a policy.

`as_policy` turns any agent into a function, a `Recurrent` or a `Mixture` of those. Scorers, crowds
and exporters see nothing else, and play each through a `Player`.
"""

from gridmfg.policies.actions import checked_actions
from gridmfg.policies.base import (
    Player,
    Policy,
    Predictor,
    PurePolicy,
    Recurrent,
    idle,
    idle_in,
)
from gridmfg.policies.mixture import AnyPolicy, Mixture, as_mixture
from gridmfg.support.kinds import register_kinds

register_kinds(
    __name__,
    {
        "idle": "base:Idle",
        "network": "networks:NetworkPolicy",
        "flagged-network": "networks:FlaggedNetwork",
        "mlp": "mlp:MLP",
        "cells": "networks:CellPolicy",
        "linear": "tables:LinearFeedback",
        "levels": "tables:LevelFeedback",
        "labelled-lines": "labelled:LabelledLines",
        "labelled-curves": "labelled:LabelledCurves",
        "context-curves": "labelled:ContextCurves",
    },
)

__all__ = [
    "AnyPolicy",
    "Mixture",
    "Player",
    "Policy",
    "Predictor",
    "PurePolicy",
    "Recurrent",
    "as_mixture",
    "checked_actions",
    "idle",
    "idle_in",
]
