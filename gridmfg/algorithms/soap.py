"""The optimiser SOAP: Adam, in the principal axes of each layer's recent gradients.

Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam" (arXiv:2409.11321). Where a crowd
overreacts, some errors of a policy cost thousands of times as much as others. Adam's rate then
suits the costly ones, and the rest hardly move. In the rotated axes each gets its own rate.

When the axes turn, the mean squares are kept as they are. The momentum starts at 0 and is not
corrected for that, which serves as a warm-up.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.99
"""Adam's two betas. The axes have the second one's memory."""
STEPS_BETWEEN_AXES = 40
OUTLIER = 3.0
"""A gradient's norm is clipped at this many times its recent mean."""


class Soap:
    """For parameters that are matrices."""

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        self._layers = [_Layer(matrix) for matrix in matrices]
        self._steps, self._usual_norm = 0, 0.0

    @torch.no_grad()
    def step(self, gradients: Iterable[Tensor], learning_rate: float) -> None:
        """`gradients` has one for each matrix."""
        gradients = list(gradients)
        norm = math.hypot(*(torch.linalg.vector_norm(each).item() for each in gradients))
        limit = OUTLIER * self._usual_norm or norm
        shrinking = limit / norm if norm > limit else 1.0
        self._usual_norm += (0.05 if self._usual_norm else 1) * (
            min(norm, limit) - self._usual_norm
        )
        self._steps += 1
        for layer, gradient in zip(self._layers, gradients, strict=True):
            direction = layer.direction(shrinking * gradient, self._steps)
            layer.matrix.sub_(direction, alpha=learning_rate)


class _Layer:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self._mean, self._mean_square = torch.zeros(matrix.shape), torch.zeros(matrix.shape)
        self._covariances = [torch.zeros(size, size) for size in matrix.shape]
        self._axes = [torch.eye(size) for size in matrix.shape]

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        for covariance, factor in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance.addmm_(factor, factor.T, beta=MEMORY, alpha=1 - MEMORY)
        is_due = step.bit_count() == 1 or step % STEPS_BETWEEN_AXES == 0  # At first, more often.
        # The caller stops a run that has diverged to NaN, with a clearer error than `eigh` gives.
        if is_due and all(each.isfinite().all() for each in self._covariances):
            self._turn_axes()
        left, right = self._axes
        in_axes = left.T @ gradient @ right
        self._mean.lerp_(in_axes, 1 - MOMENTUM)
        self._mean_square.lerp_(in_axes.square_(), 1 - MEMORY)
        size = (self._mean_square / (1 - MEMORY**step)).sqrt()
        rotated = self._mean / (size + (1e-4 * size.mean().item() + 1e-20))
        # Just after the axes have turned, a size may be far too small for its new axis.
        return left @ rotated.clamp_(-1, 1) @ right.T

    def _turn_axes(self) -> None:
        """The momentum is held in the axes' own coordinates, so it turns with them."""
        momentum = self._axes[0] @ self._mean @ self._axes[1].T
        self._axes = [torch.linalg.eigh(x.double()).eigenvectors.float() for x in self._covariances]
        self._mean = self._axes[0].T @ momentum @ self._axes[1]
