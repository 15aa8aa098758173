"""PPO, compiled whole. `python jax_ppo.py` trains four seeds at once, and scores each.

As a learner for `gridmfg run` and `gridmfg bench`, its name is `jax_ppo:train`.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gridmfg

AGENTS, EPOCHS, MINIBATCHES = 256, 2, 8
LEARNING_RATE, TRACE, CLIP = 1e-3, 0.95, 0.2
STD = 0.3  # Of the exploration, as a share of the game's action_scale.


def new_network(key, inputs, outputs):
    sizes, keys = list(pairwise([inputs, 64, 64, outputs])), jax.random.split(key, 3)
    return [
        (gain * jax.random.normal(key, size) / size[0] ** 0.5, jnp.zeros(size[1]))
        for key, size, gain in zip(keys, sizes, (1, 1, 0.01), strict=True)
    ]


def forward(layers, values):
    for weights, biases in layers[:-1]:
        values = jnp.tanh(values @ weights + biases)
    return values @ layers[-1][0] + layers[-1][1]


def play(env, key, actor):
    """One episode's observations, actions and rewards. `actor` gives the mean of the actions."""

    def step(now, key):
        (seen, state), (noise_key, step_key) = now, jax.random.split(key)
        actions = actor(seen) + STD * jax.random.normal(noise_key, (AGENTS, env.num_actions))
        scaled = np.array(env.game.action_scale) * actions
        later, state, rewards, *_ = env.step(step_key, state, scaled)
        return (later, state), (seen, actions, rewards)

    keys = jax.random.split(key, 1 + env.game.steps)
    return jax.lax.scan(step, env.reset(keys[0]), keys[1:])[1]


def advantages_of(rewards, values):
    """Generalised advantage estimation. Scores are not discounted, so neither is this."""

    def add_up(later, error):
        return error + TRACE * later, error + TRACE * later

    errors = rewards + jnp.append(values[1:], jnp.zeros((1, AGENTS)), axis=0) - values
    return jax.lax.scan(add_up, jnp.zeros(AGENTS), errors, reverse=True)[1]


def loss(networks, inputs, actions, old_means, advantages, returns):
    actor, critic = networks
    squares = (actions - old_means) ** 2 - (actions - forward(actor, inputs)) ** 2
    ratio = jnp.exp(squares.sum(axis=-1) / 2 / STD**2)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(ratio * advantages, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantages)
    return 0.5 * jnp.mean((forward(critic, inputs)[..., 0] - returns) ** 2) - gain.mean()


def learn(env, episodes, key):
    """The actor, and the mean and the standard deviation by which it scales its observations."""
    first_key, actor_key, critic_key, key = jax.random.split(key, 4)
    # The first episode only finds the sizes of observations and returns.
    seen, _, rewards = play(env, first_key, lambda seen: 0)
    mean, std = seen.mean(axis=(0, 1)), seen.std(axis=(0, 1))
    std = jnp.maximum(std, 0.05 * jnp.abs(mean)) + 0.01
    reward_unit = jnp.sqrt(jnp.mean(rewards.sum(axis=0) ** 2))

    rate = optax.linear_schedule(LEARNING_RATE, 0, (episodes - 1) * EPOCHS * MINIBATCHES)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(rate, eps=1e-5))

    def update(now, batch):
        networks, moments = now
        changes, moments = optimiser.update(jax.grad(loss)(networks, *batch), moments)
        return (optax.apply_updates(networks, changes), moments), None

    def iteration(now, key):
        (actor, critic), (play_key, *epoch_keys) = now[0], jax.random.split(key, 1 + EPOCHS)
        seen, actions, rewards = play(env, play_key, lambda x: forward(actor, (x - mean) / std))
        inputs = (seen - mean) / std
        values = forward(critic, inputs)[..., 0]
        advantages = advantages_of(rewards / reward_unit, values)
        samples = inputs, actions, forward(actor, inputs), advantages, advantages + values
        for key in epoch_keys:
            order = jax.random.permutation(key, rewards.size).reshape(MINIBATCHES, -1)
            batches = [each.reshape(rewards.size, *each.shape[2:])[order] for each in samples]
            now = jax.lax.scan(update, now, batches)[0]
        return now, None

    actor = new_network(actor_key, len(mean), env.num_actions)
    networks = actor, new_network(critic_key, len(mean), 1)
    keys = jax.random.split(key, episodes - 1)
    ((actor, _), _), _ = jax.lax.scan(iteration, (networks, optimiser.init(networks)), keys)
    return actor, mean, std


def train_seeds(game, steps, seeds):
    """A policy for each seed, and the agent-steps that each one took."""
    env, episodes = gridmfg.jax_env(game, AGENTS), steps // (AGENTS * game.steps)
    if episodes < 2:
        raise gridmfg.InputError(f"steps must be at least {2 * AGENTS * game.steps}")
    keys = jnp.stack([jax.random.key(seed) for seed in seeds])
    learned, policies = jax.jit(jax.vmap(lambda key: learn(env, episodes, key)))(keys), []
    for index in range(len(seeds)):
        (*hidden, last), mean, std = jax.tree.map(lambda x, index=index: x[index], learned)
        last = [np.array(game.action_scale) * each for each in last]
        policies.append(gridmfg.MLP([*hidden, last], "tanh", mean, std))
    return policies, episodes * AGENTS * game.steps


def train(game, steps, seed, report):
    (policy,), used = train_seeds(game, steps, [seed])
    report(policy, steps=used)  # Compiled steps cannot count themselves.
    return policy


if __name__ == "__main__":
    game = gridmfg.game("EVCharging-v0")
    for policy in train_seeds(game, steps=500_000, seeds=range(100, 104))[0]:
        score = gridmfg.score(game, policy)
        print(score.exploitability.normalized)
