"""Price formation and PPO, written by hand in JAX and compiled whole. It needs the `jax` extra."""

import os
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import gridmfg
from benchmarks.environments import ROWS, small_actions, stepping
from benchmarks.environments import STEPS as ENVIRONMENT_STEPS
from benchmarks.timing import beside, side_by_side
from benchmarks.waiting import STEPS, TASK, train_ours

GAME = gridmfg.game(TASK)
AGENTS, EPOCHS, MINIBATCHES, STD = 256, 2, 8, 2.5


def rows() -> Iterator[str]:
    start_on_one_core()
    _check_the_rules()
    actions, key = small_actions(ROWS), jax.random.key(0)
    play = jax.jit(lambda key, bids: episode(key, ROWS, lambda *_: bids))
    bids, episodes = jnp.asarray(actions[:, 0]), ENVIRONMENT_STEPS // GAME.steps
    ours, theirs = side_by_side(
        stepping(gridmfg.population_env(GAME, ROWS), actions, GAME.steps),
        lambda: [jax.block_until_ready(play(key, bids)) for _ in range(episodes)],
    )
    what = f"`population_env`, 4,096 agents, {TASK}"
    yield beside(what, ours / ENVIRONMENT_STEPS, "`lax.scan`", theirs / ENVIRONMENT_STEPS)

    returns = train(key)
    assert returns[-1] > returns[0], "the peer must learn"
    ours, theirs = side_by_side(train_ours, lambda: train(key).block_until_ready())
    yield beside(f"`ppo`, {STEPS:,} steps", ours, "an all-JAX PPO, compiled", theirs)


def first_state(key, agents=ROWS):
    """The step, the charges and the last price."""
    low, high = GAME.initial_charge
    return 0, jax.random.uniform(key, (agents,), minval=low, maxval=high), jnp.zeros(())


def observed(step, charge, last_price):
    supply = jnp.asarray(GAME.supply)[step]
    return jnp.stack(jnp.broadcast_arrays(step / GAME.steps, charge, supply, last_price), axis=1)


def moved(key, state, bids):
    """The next state and the rewards, without the final cost."""
    (step, charge, _), bids = state, jnp.clip(bids, -GAME.max_action, GAME.max_action)
    price = bids.mean() - GAME.wear_cost * jnp.asarray(GAME.supply)[step]
    rate = (bids - price) / GAME.wear_cost
    reward = -GAME.dt * rate * (GAME.wear_cost / 2 * rate + price)
    charge += GAME.dt * rate + GAME.noise * jax.random.normal(key, charge.shape)
    return (step + 1, charge, price), reward


def final_cost(charge):
    return GAME.terminal_cost / 2 * (charge - GAME.terminal_target) ** 2


def step_and_reset(key, state, actions):
    """As `jax_env` steps: after an episode's last step, the state is the next one's first."""
    step_key, reset_key = jax.random.split(key)
    later, reward = moved(step_key, state, actions[:, 0])
    has_ended = later[0] == GAME.steps
    state = jax.lax.cond(has_ended, lambda: first_state(reset_key, len(reward)), lambda: later)
    return observed(*state), state, reward - jnp.where(has_ended, final_cost(later[1]), 0)


def episode(key, agents, policy):
    """Observations (steps, agents, 4), bids and rewards."""

    def step(state, key):
        (noise_key, policy_key), seen = jax.random.split(key), observed(*state)
        bids = policy(seen, policy_key)
        state, reward = moved(noise_key, state, bids)
        return state, (seen, bids, reward)

    first_key, key = jax.random.split(key)
    keys = jax.random.split(key, GAME.steps)
    (_, charge, _), (seen, bids, rewards) = jax.lax.scan(step, first_state(first_key, agents), keys)
    return seen, bids, rewards.at[-1].add(-final_cost(charge))


def network(layers, inputs):
    for weights, biases in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + biases)
    return (inputs @ layers[-1][0] + layers[-1][1])[..., 0]


def loss(networks, seen, bids, old_means, advantages, returns):
    actor, critic = networks
    ratio = jnp.exp(((bids - old_means) ** 2 - (bids - network(actor, seen)) ** 2) / 2 / STD**2)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(ratio * advantages, jnp.clip(ratio, 0.8, 1.2) * advantages)
    return 0.5 * jnp.mean((network(critic, seen) - returns) ** 2) - gain.mean()


def adam_step(state, batch):
    networks, mean, square, count = state
    slopes = jax.grad(loss)(networks, *batch)
    norm = jnp.sqrt(sum(jnp.sum(each**2) for each in jax.tree.leaves(slopes)))
    slopes = jax.tree.map(lambda each: each * jnp.minimum(1, 0.5 / norm), slopes)
    mean = jax.tree.map(lambda old, new: 0.9 * old + 0.1 * new, mean, slopes)
    square = jax.tree.map(lambda old, new: 0.999 * old + 0.001 * new**2, square, slopes)
    rate = 1e-3 * jnp.sqrt(1 - 0.999**count) / (1 - 0.9**count)
    moved = jax.tree.map(lambda x, m, s: x - rate * m / (s**0.5 + 1e-5), networks, mean, square)
    return (moved, mean, square, count + 1), None


def iteration(state, key):
    (actor, critic), (play_key, *epoch_keys) = state[0], jax.random.split(key, 1 + EPOCHS)

    def explore(seen, key):
        return network(actor, seen) + STD * jax.random.normal(key, (AGENTS,))

    seen, bids, rewards = episode(play_key, AGENTS, explore)
    values = network(critic, seen)
    surprises = rewards + jnp.append(values[1:], jnp.zeros((1, AGENTS)), axis=0) - values
    add_up = partial(jax.lax.scan, lambda later, now: (now + 0.95 * later,) * 2, reverse=True)
    advantages = add_up(jnp.zeros(AGENTS), surprises)[1]
    samples = seen, bids, network(actor, seen), advantages, advantages + values
    for key in epoch_keys:
        order = jax.random.permutation(key, bids.size).reshape(MINIBATCHES, -1)
        batches = [each.reshape(bids.size, *each.shape[2:])[order] for each in samples]
        state = jax.lax.scan(adam_step, state, batches)[0]
    return state, rewards.sum(axis=0).mean()


@jax.jit
def train(key):
    """Each iteration's mean return."""
    rng = np.random.default_rng(0)
    shapes = (4, 64), (64, 64), (64, 1)
    networks = [
        [(jnp.asarray(rng.normal(0, 0.1, x)), jnp.zeros(x[1])) for x in shapes] for _ in range(2)
    ]
    zeros = jax.tree.map(jnp.zeros_like, networks)
    keys = jax.random.split(key, STEPS // AGENTS // GAME.steps)
    return jax.lax.scan(iteration, (networks, zeros, zeros, 1.0), keys)[1]


def start_on_one_core() -> None:
    """JAX's threads keep the cores that this one has when they start."""
    if hasattr(os, "sched_setaffinity"):
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cores)})
        jnp.ones(1).block_until_ready()
        os.sched_setaffinity(0, cores)


def _check_the_rules() -> None:
    rewards = episode(jax.random.key(0), 50_000, lambda seen, _: 3 - seen[:, 1])[2]
    exact = gridmfg.score(GAME, lambda seen: 3 - seen[:, 1:2]).cost
    assert abs(rewards.sum(axis=0).mean() / exact + 1) < 0.02, "the peer must play our game"
