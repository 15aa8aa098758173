"""A mean-field actor-critic, whose Q function sees the crowd's action.

That Q sees the mean action is from Yang et al., "Mean Field Multi-Agent Reinforcement Learning"
(arXiv:1802.05438). That it is a parabola around the actor's action is from Gu et al., "Continuous
Deep Q-Learning with Model-based Acceleration" (arXiv:1603.00748). Let `d` be an agent's action less
the actor's, and `m` the mean of `d` in its zone. Then

    Q = value - d · curvature · d / 2 - d · coupling · m

and there is a term like the last for the mean of the whole market. Q's slope at the actor's action
is 0. So where the returns have a slope, the fit must move the actor uphill, and one loss trains
both networks. It comes to rest where no agent gains by `d`, which is an equilibrium. The coupling
holds back a step that the whole crowd would take, as the price would undo its gain. For finite
choices Q is linear in `d`. The actor then gives its slopes, and agents play their softmax.

An iteration has three parts:

1. `play` each market twice, with common random numbers and the same mean actions.
2. Make Q(λ) `targets` for the difference between an agent's two plays.
3. `fit` the actor and the critic to those.
"""

from collections import deque
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gridmfg.algorithms.actor_critic_actions import Amounts, Choices
from gridmfg.algorithms.actor_critic_networks import copied, forward, new_network
from gridmfg.algorithms.arena import Arena
from gridmfg.algorithms.exploration import falling
from gridmfg.algorithms.q_training import traced
from gridmfg.algorithms.registry import Between, OneOf
from gridmfg.algorithms.soap import Soap
from gridmfg.algorithms.torch_parts import own_torch_state
from gridmfg.errors import InputError
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.random_play import scales_of
from gridmfg.games.core.simulation import trial_actions
from gridmfg.policies.networks import FlaggedNetwork, with_flags, with_harmonics
from gridmfg.support.arrays import Array
from gridmfg.support.validation import Count, Fraction, Natural, Positive, checked

PLAYS, IN_ZONE, ZONES = -3, -2, -1
"""The last axes of the rewards in `Samples`, and of what the networks give for them."""
LEAST_IN_ZONE = 4
"""Agents of one team of `Samples`."""
MOST_STEPS_AN_ITERATION = 25_000
"""Unless one market takes more. A larger budget buys more iterations, and takes no more memory."""
STRETCH = 48
"""The steps that an iteration plays of a continuing game."""
POOLED = 8
"""The earlier iterations whose agents help to stand for a large crowd."""
INPUT_STD = 0.5
"""Small inputs keep a network close to linear, so that it extrapolates to rare markets."""
OUTLIER = 3.0
"""At first, Huber's loss turns linear at this many times the root mean square error. It ends as
the squared error, since a rare large cost must count in full."""
SAME_DIRECTION = 0.5
"""The least cosine between two steps of the actor that widens the trust region."""


@checked
class MeanFieldActorCritic:
    """One setting serves every game, since all sizes are shares of what the game declares.

    Args:
        agents: In each market, and 8 or more in each zone if the budget allows. A game without
            common noise gets twice as many, as it needs fewer markets.
        iterations: The least number, if the budget covers it.
        initial_std, final_std: Of an agent's exploration, as shares of `action_scale`. It falls
            geometrically between these.
        market_noise: The exploration of a zone's mean action, as a share of an agent's.
        trace: The λ of the targets.
        memory: The latest iterations that are fitted.
        minibatches: Gradient steps in an iteration, which make one pass over those.
        learning_rate: At the start. It falls almost to 0.
        trust_region: How far an iteration may change the actions, as a multiple of an agent's
            exploration, until steps in one direction widen it. The change is a root mean square
            over the states that were met.
        harmonics, width: Fourier features of time, and units in each of two hidden layers.
    """

    agents: Count = 32
    iterations: Annotated[Count, OneOf(80, 160, 320)] = 80
    initial_std: Annotated[Positive, Between(0.02, 0.3)] = 0.06
    final_std: Annotated[Positive, Between(0.001, 0.03)] = 0.005
    market_noise: Annotated[Positive, Between(0.1, 1)] = 0.4
    trace: Annotated[Fraction, OneOf(0.5, 0.7, 0.8, 0.9, 0.95)] = 0.8
    memory: Count = 3
    minibatches: Count = 36
    learning_rate: Annotated[Positive, Between(1e-3, 1e-2)] = 3e-3
    trust_region: Annotated[Positive, Between(0.25, 4)] = 1.0
    harmonics: Natural = 12
    width: Count = 64

    def learn(self, arena: Arena) -> None:
        with own_torch_state():
            training = _Training(settings := self._adapted_to(arena.game), arena)
            latest: deque[tuple[Samples, Tensor]] = deque(maxlen=self.memory)
            for done in range(training.iterations):
                progress = done / training.iterations
                training.std = falling(settings.initial_std, settings.final_std, progress)
                latest.append(training.play())
                played, last_inputs = zip(*latest, strict=True)
                samples = Samples(*map(torch.cat, zip(*played, strict=True)))
                targets, error = training.targets(samples, torch.stack(last_inputs))
                if not np.isfinite(error):
                    raise arena.diverged()
                diagnostics = training.fit(samples, targets, error, progress)
                arena.report(done + 1, training.iterations, training.policy(), diagnostics)

    def _adapted_to(self, game: AnyGame) -> "MeanFieldActorCritic":
        """Exploration blurs a steep price as a sample does, so it falls with the sample's noise.

        The last price is hidden then, so the time gets more features.
        """
        if not _pools_its_zones(game):
            return self
        quieter = replace(self, final_std=self.final_std / 5, market_noise=self.market_noise / 2)
        return replace(quieter, harmonics=2 * self.harmonics)


class Samples(NamedTuple):
    """Each is (n, 2 plays, agents in a zone, zones, ...), for one step of one *team* in each row.

    A team is a part of a market, large enough to show how a change in the actor moves its means.
    Rows run by iteration, then by step, then by team. Actions are in units of `action_scale`.

    Attributes:
        inputs: (..., features).
        intended: (..., k), the actor's actions at the time, to which exploration added.
        mean_exploration: (..., k), the mean of what it added in each zone of the whole market.
    """

    inputs: Tensor
    intended: Tensor
    actions: Tensor
    mean_exploration: Tensor
    rewards: Tensor


class _Training:
    def __init__(self, settings: MeanFieldActorCritic, arena: Arena) -> None:
        self.settings, self.game = settings, arena.game
        arena.give_memory()
        self.sets_prices = arena.track != "response"
        self.steps = _steps_played(self.game)
        self.markets, self.in_zone, self.team = _population(settings, arena)
        self.env = arena.env(self.markets, self.in_zone * self.game.price_zones, twice=True)
        self.seen, self.steps_left = self.env.reset(seed=arena.seed)[0], 0
        rng = np.random.default_rng([arena.seed, 2])
        self.kind = (Choices if self.game.choices else Amounts)(
            self.game, settings.market_noise, rng
        )
        self.std, self.reward_unit = settings.initial_std, 0.0
        self.pools = _pools_its_zones(self.game)
        self.earlier_agents: deque[Tensor] = deque(maxlen=POOLED)
        torch.manual_seed(arena.seed)

        scales = scales_of(self.game)
        # A state may miss 0 by rounding alone, so it gets no flag.
        states = [self.game.observation_names.index(name) for name in self.game.state_names]
        self.flagged = [column for column in scales.sometimes_zero if column not in states]
        slope, intercept = scales.observation.slope[1:], scales.observation.intercept[1:]
        means_and_stds = [
            (0.5, 1),  # The time.
            *zip(-intercept / slope, 1 / slope / INPUT_STD, strict=True),
            *[(0, 0.5 / INPUT_STD)] * (arena.traces.size if arena.traces else 0),
            *[(0.5, 0.5)] * len(self.flagged),
            *[(0, 1)] * settings.harmonics,
        ]
        self.input_mean, self.input_std = np.array(means_and_stds, np.float32).T
        # What a repeating crowd sets follows from the time. In a small market it is noisy, and
        # agents who all answer that noise make the price zigzag. So the networks do not see it.
        self.is_shown = np.ones_like(self.input_mean)
        if self.pools:
            self.is_shown[[x for x in self.columns_set_by_crowd() if x not in states]] = 0
        self.iterations = (arena.budget - arena.steps) // (self.env.num_envs * self.steps)

        features, actions = len(self.input_mean), len(self.kind.unit)
        self.actor = new_network(features, settings.width, actions)
        self.critic = new_network(features, settings.width, 1 + 3 * actions**2)
        self.optimisers = Soap(self.actor), Soap(self.critic)
        self.earlier_actor, self.widening = copied(self.actor), 1.0

    def columns_set_by_crowd(self) -> Array:
        """The observations, such as a last price, that change for an idle agent if the others act.

        This spends an episode. All idle in its first play, and only the first agent in its second.
        """
        game, rows = self.game, self.env.num_envs
        numbers = np.zeros((rows, len(game.action_names)))
        numbers[rows // 2 + 1 :, -1] = min(np.min(game.action_scale), game.max_action)
        actions = trial_actions(game, numbers)
        seen = np.array([self.env.step(actions)[0][[0, rows // 2]] for _ in range(self.steps)])
        return np.flatnonzero((seen[:, 0] != seen[:, 1]).any(axis=0))

    def inputs(self, observations: Array) -> Tensor:
        features = with_harmonics(with_flags(observations, self.flagged), self.settings.harmonics)
        return torch.from_numpy(self.is_shown * (features - self.input_mean) / self.input_std)

    def intended(self, inputs: Tensor) -> Array:
        return self.kind.playable(forward(self.actor, inputs), self.std).movedim(0, -1).numpy()

    @torch.no_grad()
    def play(self) -> tuple[Samples, Tensor]:
        """An episode of each market, twice; and the inputs after its last step."""
        if self.steps_left < self.steps:
            self.seen, self.steps_left = self.env.reset()[0], self.game.steps
        self.steps_left -= self.steps
        shape, steps = (2, self.markets, self.in_zone, self.game.price_zones, -1), []
        for step in range(self.steps):
            inputs = self.inputs(self.seen).view(shape)
            intended = self.intended(inputs)
            crowd_action = self.crowd_action(step, inputs, intended)
            actions = self.kind.explored(intended, crowd_action, self.std)
            in_game_units = (self.kind.unit * actions).reshape(len(self.seen), -1)
            self.seen, rewards, *_ = self.env.step(in_game_units)
            mean = np.broadcast_to(actions.mean(2, keepdims=True) - crowd_action, actions.shape)
            # What the plays share is taken off while it is in double precision.
            rewards = rewards.reshape(2, -1) - rewards.reshape(2, -1).mean(axis=0)
            steps.append((inputs, intended, actions, mean, rewards))
        if self.pools:
            self.earlier_agents.append(torch.stack([inputs[0] for inputs, *_ in steps]))
        samples = Samples(*(self.by_team(np.stack(each)) for each in zip(*steps, strict=True)))
        # In this unit, the slope of a reward in the action is of order 1.
        slope = samples.rewards.std().item() / self.kind.typical_change(self.std)
        self.reward_unit = self.reward_unit or slope or 1.0
        samples = samples._replace(rewards=samples.rewards[..., 0] / self.reward_unit)
        return samples, self.by_team(self.inputs(self.seen).numpy()[np.newaxis])

    def crowd_action(self, step: int, inputs: Tensor, intended: Array) -> Array:
        """The mean action in each zone, which broadcasts to `intended`.

        To pool a zone, the actor is asked about its agents in all markets and earlier iterations.
        """
        if not self.pools:
            return np.asarray(intended.mean(axis=2, keepdims=True))
        agents = torch.stack([inputs[0], *(each[step] for each in self.earlier_agents)])
        return np.asarray(self.intended(agents).mean(axis=(0, 1, 2), keepdims=True))

    def by_team(self, values: Array) -> Tensor:
        """From steps first, and then the rows of the environment, to the shape of `Samples`."""
        teams, zones = self.markets * self.in_zone // self.team, self.game.price_zones
        split = values.reshape(len(values), 2, teams, self.team, zones, -1).swapaxes(1, 2)
        return torch.from_numpy(np.ascontiguousarray(split, np.float32)).flatten(end_dim=1)

    def critique(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The value; and roots (3, k, k, ...) of the curvature and of the two couplings.

        Each of those is `root @ root.T`. So a coupling can stand for congestion, and not herding.
        """
        count = len(self.kind.unit)
        value, raw = forward(self.critic, inputs).split([1, 3 * count**2])
        raw, identity = raw.view(3, count, count, -1), torch.eye(count)[..., None]
        # Sizes differ a lot, so a diagonal holds the logs of their squares. None may overflow.
        sizes = ((identity * raw).sum(2, keepdim=True) / 2).clamp(max=4).exp()
        roots = sizes * torch.addcmul(identity, 1 - identity, raw)
        # A sum of rewards grows like the root of their number.
        return value[0] * self.steps**0.5, roots.view(3, count, count, *value.shape[1:])

    def value_and_q(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """Each is the difference between the plays, (n, agents in a zone, zones)."""
        value, roots = self.critique(samples.inputs)
        outputs = forward(self.actor, samples.inputs)
        intended, actions, mean_exploration = (
            each.movedim(-1, 0).contiguous()
            for each in (samples.intended, samples.actions, samples.mean_exploration)
        )
        playable = self.kind.playable(outputs, self.std)
        # Older samples are seen from today's actor. No agent moves the crowd, so no gradient passes
        # through its means.
        since_played = (intended - playable.detach()).mean(IN_ZONE, keepdim=True)
        of_zone = self.sets_prices * (mean_exploration + since_played)
        own = actions - playable
        of_market = of_zone.mean(ZONES, keepdim=True).expand_as(own)
        slope, own_partner = self.kind.own_terms(own, outputs, playable)
        partners = torch.stack([own_partner, of_zone, of_market])
        # This is `own @ root @ root.T @ partner`, for each of the three.
        costs = (own[:, None] * roots).sum(1) * (partners[:, :, None] * roots).sum(1)
        q_values = value + (own * slope).sum(0) - costs.flatten(end_dim=1).sum(0)
        return _difference(value), _difference(q_values)

    @torch.no_grad()
    def targets(self, samples: Samples, last_inputs: Tensor) -> tuple[Tensor, float]:
        """Q(λ) targets for the differences, and the root mean square of Q's error."""
        # In parts that fit the processor's cache.
        parts = zip(*(each.chunk(self.settings.minibatches) for each in samples), strict=True)
        found = zip(*(self.value_and_q(Samples(*part)) for part in parts), strict=True)
        values, q_values = map(torch.cat, found)

        def steps_first(each: Tensor) -> Tensor:
            return torch.unflatten(each, 0, (len(last_inputs), self.steps, -1)).transpose(0, 1)

        rewards = steps_first(_difference(samples.rewards))
        if self.game.continuing:  # Its episode is only cut, so the last state has a value.
            last_values, _ = self.critique(last_inputs.flatten(end_dim=1))
            rewards[-1] += _difference(last_values).view_as(rewards[-1])
        by_step = rewards.numpy(), steps_first(values).numpy(), steps_first(q_values).numpy()
        targets = torch.from_numpy(traced(*by_step, self.settings.trace))
        targets = targets.transpose(0, 1).flatten(end_dim=2)
        return targets, (targets - q_values).square().mean().sqrt().item() or 1.0

    def fit(
        self, samples: Samples, targets: Tensor, error: float, progress: float
    ) -> dict[str, float]:
        """One pass of gradient steps, on errors in units of `error`."""
        settings, left = self.settings, 1 - progress
        # It falls linearly, and faster in the last third, where the noise of the fit must settle.
        rate = settings.learning_rate * max(left, 0.05) * min(0.1 + 3 * left, 1)
        loss_of = nn.HuberLoss(delta=OUTLIER / left)
        batches = torch.randperm(len(targets)).tensor_split(min(settings.minibatches, len(targets)))
        before = copied(self.actor)
        for index, rows in enumerate(batches):
            _, q_values = self.value_and_q(
                Samples(*(each.index_select(0, rows) for each in samples))
            )
            loss = loss_of(q_values / error, targets[rows] / error)
            gradients = torch.autograd.grad(loss, [*self.actor, *self.critic])
            # The actor comes to rest within each pass, since the next episode plays it as it is.
            # It also slows as exploration narrows, since Q is known only that far.
            pace = 2 * (1 - index / len(batches)) * (self.std / settings.initial_std) ** 0.5
            self.optimisers[0].step(gradients[: len(self.actor)], pace * rate)
            self.optimisers[1].step(gradients[len(self.actor) :], rate)
        self.keep_near(before, samples.inputs[batches[0]], settings.trust_region * self.std)
        variance = targets.var().item()
        explained = 1 - error**2 / variance if variance else 0.0
        return {"value loss": error**2, "explained variance": explained}

    @torch.no_grad()
    def keep_near(self, before: list[Tensor], inputs: Tensor, limit: float) -> None:
        """Shorten the actor's step to the trust region. Q is a guess beyond what was explored.

        The region is never below `limit`. It doubles when a step that does not fit goes on in the
        direction of the last one, so that a distant answer is reached. It halves when a step turns
        back, as it does after an overshoot.
        """
        first, second, third = (
            self.kind.unclipped(forward(actor, inputs), self.std).flatten()
            for actor in (self.earlier_actor, before, self.actor)
        )
        distance = (third - second).square().mean().sqrt().item()
        cosine = torch.cosine_similarity(second - first, third - second, dim=0)
        if cosine > SAME_DIRECTION and distance > self.widening * limit:
            self.widening *= 2
        elif cosine < 0:
            self.widening = max(1, self.widening / 2)
        self.earlier_actor, limit = before, self.widening * limit
        if distance > limit:
            for new, old in zip(self.actor, before, strict=True):
                new.lerp_(old, 1 - limit / distance)

    def policy(self) -> FlaggedNetwork:
        first, hidden, last = (matrix.detach().numpy() for matrix in self.actor)
        first = np.append(self.is_shown, 1)[:, np.newaxis] * first
        last = self.kind.output_unit(self.std) * last
        layers = [(matrix[:-1], matrix[-1]) for matrix in (first, hidden, last)]
        features = self.flagged, self.settings.harmonics, self.input_mean, self.input_std
        return FlaggedNetwork(*features, layers, self.game.max_action, bool(self.game.choices))


def _pools_its_zones(game: AnyGame) -> bool:
    """Whether zones split a market into small samples, of a crowd that repeats each iteration.

    The mean of a few agents is noisy. Where the price is steep, they then meet another mean price
    than a large crowd does, and that bias does not fall with the budget.
    """
    return game.price_zones > 1 and not (game.has_common_noise or game.continuing)


def _steps_played(game: AnyGame) -> int:
    return min(game.steps, STRETCH) if game.continuing else game.steps


def _population(settings: MeanFieldActorCritic, arena: Arena) -> tuple[int, int, int]:
    """The markets, the agents in each of their zones, and how many of those are in one team."""
    game, zones = arena.game, arena.game.price_zones
    least = max(2, -(-game.least_agents // zones))  # An agent alone in its zone could not explore.
    team = max(LEAST_IN_ZONE, settings.agents // 2 // zones)
    in_zone = team * max(2 if game.has_common_noise else 4, -(-least // team))
    of_one_in_each_zone = 2 * _steps_played(game) * zones
    probes = int(_pools_its_zones(game))  # The episodes that go to `columns_set_by_crowd`.
    if (covered := arena.budget // ((1 + probes) * of_one_in_each_zone)) < least:
        raise InputError(f"steps must be at least {least * (1 + probes) * of_one_in_each_zone}")
    if covered < in_zone:
        return 1, covered, covered
    steps = min(arena.budget // (settings.iterations + probes), MOST_STEPS_AN_ITERATION)
    return max(1, steps // (in_zone * of_one_in_each_zone)), in_zone, team


def _difference(values: Tensor) -> Tensor:
    return values.select(PLAYS, 0) - values.select(PLAYS, 1)
