"""A trained network as a policy that needs NumPy alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridmfg.arrays import Array
from gridmfg.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy:
    """Standardise, then apply layers (weights (inputs, outputs), biases) with tanh between."""

    mean: Array
    scale: Array
    layers: tuple[tuple[Array, Array], ...]
    max_action: float

    def __call__(self, observations: ArrayLike, /) -> Array:
        """Observations (..., d) to float32 actions (..., 1)."""
        values: Array = np.asarray(observations, dtype=np.float32)
        if values.shape[-1:] != self.mean.shape:
            raise InputError(
                f"observations must have shape (n, {len(self.mean)}), not {values.shape}"
            )
        values = (values - self.mean) / self.scale
        for weights, biases in self.layers[:-1]:
            values = values @ weights
            values += biases
            np.tanh(values, out=values)
        weights, biases = self.layers[-1]
        return np.asarray(np.clip(values @ weights + biases, -self.max_action, self.max_action))
