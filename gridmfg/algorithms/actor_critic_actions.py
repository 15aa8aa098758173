"""What `mfac` does otherwise for continuous actions, and for finite choices.

Arrays are (2 plays, markets, agents in a zone, zones, k) in a step of play, and tensors have the
`k` first. A choice is a row of chances that is sure of it, so both kinds of action have means and
differences.
"""

import numpy as np
import torch
from torch import Tensor

from gridmfg.algorithms.exploration import spread_choices
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.random_play import scales_of
from gridmfg.policies.chances import softmax
from gridmfg.support.arrays import Array

TEMPERATURE = 8.0
"""Of the softmax over finite choices, for each unit of the scheduled noise."""


class Amounts:
    """Continuous actions, in units of `action_scale`. The actor gives the top of Q's parabola."""

    def __init__(self, game: AnyGame, market_noise: float, rng: np.random.Generator) -> None:
        self.unit = scales_of(game).action.slope.astype(np.float32)
        self._limit, self._market_noise, self._rng = game.max_action / self.unit, market_noise, rng

    def unclipped(self, outputs: Tensor, std: float) -> Tensor:
        """What the trust region measures. An output beyond the limit must stay near too."""
        return outputs

    def playable(self, outputs: Tensor, std: float) -> Tensor:
        limit = torch.from_numpy(self._limit).view(-1, *[1] * (outputs.ndim - 1))
        return outputs.clamp(-limit, limit)

    def output_unit(self, std: float) -> Array:
        """What the stored policy multiplies the actor's outputs by."""
        return self.unit

    def typical_change(self, std: float) -> float:
        """How far exploration moves an action."""
        return std

    def explored(self, intended: Array, crowd_action: Array, std: float) -> Array:
        """Each agent explores otherwise in the two plays, but a zone's mean is the same in both.

        So they meet nearly the same prices, and their rewards differ by their own actions.
        """
        _, markets, _, zones, count = intended.shape
        actions = intended + std * self._rng.standard_normal(intended.shape)
        of_zone = self._rng.standard_normal((markets, 1, zones, count))
        of_market = self._rng.standard_normal((markets, 1, 1, count))
        noise = std * self._market_noise * (of_zone + of_market) / 2**0.5
        mean = crowd_action.mean(axis=0) + noise
        shifted = actions - actions.mean(axis=2, keepdims=True) + mean
        return np.asarray(shifted.clip(-self._limit, self._limit))

    def own_terms(self, own: Tensor, outputs: Tensor, playable: Tensor) -> tuple[Tensor, Tensor]:
        """Q gains `own · slope - own · curvature · partner`. Returns the slope and the partner.

        The parabola's top may lie beyond the limit, but the value is that of a playable action.
        """
        return torch.zeros(()), own / 2 + playable - outputs


class Choices:
    """Finite choices. Q is linear in their chances, and the actor gives its slopes."""

    def __init__(self, game: AnyGame, market_noise: float, rng: np.random.Generator) -> None:
        self.unit = np.ones(len(game.choices), np.float32)
        self._market_noise, self._rng = market_noise, rng

    def playable(self, outputs: Tensor, std: float) -> Tensor:
        return (outputs.detach() / (TEMPERATURE * std)).softmax(dim=0)

    unclipped = playable

    def output_unit(self, std: float) -> Array:
        return self.unit / (TEMPERATURE * std)

    def typical_change(self, std: float) -> float:
        return 1.0

    def explored(self, intended: Array, crowd_action: Array, std: float) -> Array:
        """Agents draw from their chances. A market's log odds all get one noise, in both plays."""
        _, markets, _, _, count = intended.shape
        noise = self._market_noise * self._rng.standard_normal((markets, 1, 1, count))
        chances = intended * softmax(noise)
        chances /= chances.sum(axis=-1, keepdims=True)
        return np.eye(count)[spread_choices(chances.swapaxes(2, 3), self._rng).swapaxes(2, 3)]

    def own_terms(self, own: Tensor, outputs: Tensor, playable: Tensor) -> tuple[Tensor, Tensor]:
        return outputs, torch.zeros_like(own)
