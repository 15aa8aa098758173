"""A population whose agents play different policies, and `as_policy`, which may give one."""

import copy
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from gridmfg.errors import InputError
from gridmfg.policies.adapting import as_pure_policy
from gridmfg.policies.base import Player, Predictor, PurePolicy
from gridmfg.support.arrays import Array, read_only


class Mixture:
    """Weighted policies, of which each agent draws one for a whole episode.

    It is not callable: an observation does not say which policy its agent drew.

    Args:
        policies: Anything that `as_policy` takes, other mixtures included.
        weights: One for each policy, not negative, scaled to sum to 1. Equal by default.

    Examples:
        >>> charge, idle = (lambda seen: 1 + 0 * seen[:, :1]), (lambda seen: 0 * seen[:, :1])
        >>> gridmfg.score("EVCharging-v0", gridmfg.Mixture([charge, idle], [0.5, 0.5])).caveats
        ()
    """

    policies: tuple[PurePolicy, ...]
    weights: Array

    def __init__(
        self, policies: Iterable["AnyPolicy"], weights: Iterable[float] | None = None
    ) -> None:
        members = [as_policy(policy) for policy in policies]
        shares = _shares(weights, len(members))
        flat: list[tuple[PurePolicy, float]] = []
        for member, share in zip(members, shares, strict=True):
            if isinstance(member, Mixture):
                flat += zip(member.policies, share * member.weights, strict=True)
            else:
                flat.append((member, share))
        self.policies = tuple(policy for policy, _ in flat)
        self.weights = read_only([weight for _, weight in flat])

    def __repr__(self) -> str:
        return f"Mixture({len(self.policies)} policies, weights={self.weights})"


AnyPolicy: TypeAlias = PurePolicy | Predictor | Mixture


def as_policy(agent: Any, env: Any = None) -> PurePolicy | Mixture:
    """A frozen copy of an agent with its wrappers, on a game's own observations and actions.

    Training on changes neither the copy's weights nor its statistics, and playing the copy leaves
    the agent alone. Plain code cannot be copied, and is called as it is.

    Args:
        agent: An SB3 model, whose deterministic action is taken; a torch module, which is put in
            evaluation mode; a function of observations (n, d); a `Recurrent`; or a `Mixture`.
        env: The wrapped environment that the agent trained on; by default an SB3 model's own.

    Returns:
        A callable, or a `Recurrent` if the agent or a wrapper has memory, or a `Mixture` for one.

    Raises:
        InputError: For a part of the agent that cannot be carried or is evidently missing, such as
            a wrapper, its statistics or action masks. Also for an agent of another library.

    Examples:
        >>> import numpy as np
        >>> env = gridmfg.discretize(gridmfg.population_env("EVCharging-v0"), actions=3)
        >>> always_the_last = gridmfg.as_policy(lambda seen: np.full(len(seen), 2), env)
        >>> always_the_last(env.reset()[0][:1]).tolist()
        [[10.0]]
    """
    if isinstance(agent, Mixture):
        if env is None:
            return agent
        return Mixture([as_policy(member, env) for member in agent.policies], agent.weights)
    return as_pure_policy(agent, env)


def as_mixture(policy: AnyPolicy) -> Mixture:
    """Any policy as a mixture whose members each have some weight."""
    mixture = Mixture([policy])
    if mixture.weights.all():
        return mixture
    played = np.flatnonzero(mixture.weights)
    return Mixture([mixture.policies[index] for index in played], mixture.weights[played])


class Players:
    """Agents who each play one policy of a mixture through an episode.

    `places` (n,) are in [0, 1). An agent plays the policy in whose share of that range it lies.
    """

    def __init__(self, game: Any, population: Mixture, places: Array) -> None:
        drawn = np.searchsorted(np.cumsum(population.weights)[:-1], places)
        self._players = [Player(game, population.policies[at]) for at in np.unique(drawn)]
        self._rows = [np.flatnonzero(drawn == at) for at in np.unique(drawn)]
        self._order = np.argsort(np.concatenate(self._rows))

    def act(self, observations: Array) -> Array:
        """As a `Player` does."""
        if len(self._players) == 1:
            return self._players[0].act(observations)
        groups = zip(self._players, self._rows, strict=True)
        return np.concatenate([each.act(observations[rows]) for each, rows in groups])[self._order]

    def copy(self) -> "Players":
        other = copy.copy(self)
        other._players = [player.copy() for player in self._players]
        return other


def _shares(weights: Iterable[float] | None, count: int) -> Array:
    if count == 0:
        raise InputError("a Mixture needs at least one policy")
    if weights is None:
        return np.full(count, 1 / count)
    try:
        values = np.array(list(weights), dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"a Mixture's weights must be numbers, not {weights!r:.60}") from None
    if values.shape != (count,):
        raise InputError(f"a Mixture of {count} policies has weights of shape {values.shape}")
    if not np.isfinite(values).all() or values.min() < 0 or values.max() == 0:
        raise InputError("a Mixture's weights must be finite, not negative and not all zero")
    return np.asarray(values / values.sum())
