"""What comes of affine policies: costs, prices and gaps, with no sampling and no clipping."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridmfg.baselines.base import BOUND_MARGIN
from gridmfg.baselines.players.joint import Deviation, Joint, Moments
from gridmfg.baselines.players.model import ACTION
from gridmfg.support.arrays import Array


class Outcome(NamedTuple):
    """Costs are means over the players, and `price` is (steps,).

    Attributes:
        price_error: The root mean square distance from the price of the joint state's shadow.
        mean_action, action_std: (steps, policies), of each policy's first player.
        gaps: What each of the deviations that were given would gain.
        sizes: Of those deviations' actions, if each were the first that is made.
    """

    cost: float
    social_cost: float
    price: Array
    price_error: float
    mean_action: Array
    action_std: Array
    gaps: Array
    sizes: Array


def outcome(joint: Joint, deviations: Mapping[int, Deviation] | None = None) -> Outcome:
    """`deviations` are by their blocks."""
    deviations = deviations or {}
    model, first = joint.model, slice(joint.policies)
    shares = joint.weights[first].copy()
    shares[joint.with_rest] += joint.weights[joint.policies :]
    costs, by_step, gaps, sizes = (
        np.zeros(2),
        [],
        np.zeros(len(deviations)),
        np.zeros(len(deviations)),
    )
    for step, now in enumerate(joint.moments()):
        variables = now.variables[:, first]
        spread = (variables.reshape(len(variables), -1, joint.size) @ now.second).reshape(
            -1, *variables.shape[1:]
        )
        products = np.tensordot(spread @ variables.mT, shares, (1, 0))
        if step == model.shape[0]:
            costs += np.sum(model.final * products) * np.array([1, model.social_share])
            break
        costs += [np.sum(form[step] * products) for form in (model.cost, model.social_cost)]
        price = model.price[step, :, np.newaxis] @ variables[:, 0]
        error = price - model.price[step, :, np.newaxis] @ joint.shadow_variables(step)
        actions = variables[:, :, ACTION]
        by_step.append((now.mean(price)[0], now.square(error)[0], *_mean_and_std(now, actions)))
        if deviations:
            change, curvature = (
                np.stack([x[at][step] for x in deviations.values()], 1) for at in (0, 1)
            )
            gaps += now.square(change, curvature)
            mean, std = _mean_and_std(now, actions[:, list(deviations)] + change)
            sizes = np.maximum(sizes, np.abs(mean) + BOUND_MARGIN * std)
    prices, errors, means, stds = map(np.array, zip(*by_step, strict=True))
    price_error = float(np.sqrt(max(errors.mean(), 0)))
    return Outcome(float(costs[0]), float(costs[1]), prices, price_error, means, stds, gaps, sizes)


def actions_along(joint: Joint, block: int, deviation: Deviation) -> tuple[Array, Array]:
    """The mean and the standard deviation (steps, policies' blocks) while this block deviates."""
    steps = zip(range(joint.model.shape[0]), joint.moments((block, deviation.change)), strict=False)
    means, stds = zip(*(_mean_and_std(x, x.variables[:, :, ACTION]) for _, x in steps), strict=True)
    return np.array(means), np.array(stds)


def _mean_and_std(now: Moments, rows: Array) -> tuple[Array, Array]:
    mean = now.mean(rows)
    return mean, np.sqrt(np.maximum(now.square(rows) - mean**2, 0))
