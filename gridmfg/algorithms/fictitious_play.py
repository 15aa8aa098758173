"""Fictitious play with exact best responses.

Perrin et al., "Fictitious Play for Mean Field Games: Continuous Time Analysis and Applications".
"""

from typing import Annotated

from pydantic import Field
from pydantic.dataclasses import dataclass

from gridmfg.algorithms.training import Checkpoint, Report
from gridmfg.baselines.solving import baseline_of
from gridmfg.games.base import AnyGame
from gridmfg.policies import Policy, idle
from gridmfg.validation import VALIDATED, Count, NonNegative, Positive


@dataclass(frozen=True, kw_only=True, config=VALIDATED)
class FictitiousPlay:
    """Respond best to the average of all earlier responses, starting from the idle policy.

    Args:
        iterations: Best responses to compute.
        recency: Response `i` weighs about `i ** recency` in the average. At 0, the classical
            rule, the poor first responses fade only as 1 / iterations.
        max_share: The most weight that a new response gets. Where the best response overreacts
            to the crowd by a factor `m`, averaging is stable only below `2 / (1 + m)`.
    """

    iterations: Count = 1000
    recency: NonNegative = 3.0
    max_share: Annotated[Positive, Field(le=1)] = 0.03

    def learn(self, game: AnyGame, steps: int, seed: int, report: Report) -> Policy:
        baseline = baseline_of(game)
        average = baseline.best_response(idle)
        report(Checkpoint(1, self.iterations, 0, average))
        for iteration in range(2, self.iterations + 1):
            share = min(self.max_share, (1 + self.recency) / (iteration + self.recency))
            average = average.blend(baseline.best_response(average), share)
            report(Checkpoint(iteration, self.iterations, 0, average))
        return average
