"""The networks of `mfac`. A layer is one matrix, as the optimiser SOAP wants it."""

from itertools import pairwise

import torch
from torch import Tensor, nn


def new_network(inputs: int, width: int, outputs: int) -> list[Tensor]:
    """The last row of each matrix holds the biases. The outputs start at 0."""
    hidden = [(2 * torch.rand(a + 1, b) - 1) / a**0.5 for a, b in pairwise([inputs, width, width])]
    return [matrix.requires_grad_() for matrix in (*hidden, torch.zeros(width + 1, outputs))]


def copied(network: list[Tensor]) -> list[Tensor]:
    return [matrix.detach().clone() for matrix in network]


def forward(network: list[Tensor], inputs: Tensor) -> Tensor:
    """From (..., features) to (outputs, ...).

    The outputs come first because they are few, and torch is several times as slow on tensors whose
    last axis is short.
    """
    values = inputs.flatten(end_dim=-2).T
    for index, matrix in enumerate(network):
        values = nn.functional.silu(values) if index else values
        weights, biases = matrix.T.split([len(values), 1], dim=1)
        values = torch.addmm(biases, weights, values)
    return values.view(-1, *inputs.shape[:-1])
