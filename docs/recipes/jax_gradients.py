"""Policy gradient through the simulator. `python jax_gradients.py` trains it, and scores it.

As a learner for `gridmfg run` and `gridmfg bench`, its name is `jax_gradients:train`.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gridmfg

AGENTS, LEARNING_RATE = 56, 1e-2


def train(game, steps, seed, report, track="equilibrium"):
    if track == "response":
        raise gridmfg.InputError("jax_env plays a population, which the response track does not")
    # A price-taker's gradient leads to the equilibrium of the rewards that `concept` sets.
    concept = "planner" if track == "planner" else "nash"
    env = gridmfg.jax_env(game, AGENTS, concept=concept)
    episodes, unit = steps // (AGENTS * game.steps), np.array(game.action_scale)
    if episodes < 2:
        raise gridmfg.InputError(f"steps must be at least {2 * AGENTS * game.steps}")
    first_key, network_key, key = jax.random.split(jax.random.key(seed), 3)

    def play(key, policy):
        def step(now, key):
            later, state, rewards, *_ = env.step(key, now[1], unit * policy(now[0]))
            return (later, state), (now[0], rewards)

        keys = jax.random.split(key, 1 + game.steps)
        return jax.lax.scan(step, env.reset(keys[0]), keys[1:])[1]

    # The first episode only finds the sizes of the observations.
    seen, _ = play(first_key, lambda _: jax.random.normal(key, (AGENTS, env.num_actions)) / 3)
    mean, std = seen.mean(axis=(0, 1)), seen.std(axis=(0, 1))
    std = jnp.maximum(std, 0.05 * jnp.abs(mean)) + 0.01

    def actions(layers, seen):
        values = (seen - mean) / std
        for weights, biases in layers[:-1]:
            values = jnp.tanh(values @ weights + biases)
        return values @ layers[-1][0] + layers[-1][1]

    def cost(layers, key):
        return -play(key, lambda seen: actions(layers, seen))[1].sum(axis=0).mean()

    optimiser = optax.adam(optax.linear_schedule(LEARNING_RATE, 0, episodes - 1))

    def update(now, key):
        layers, moments = now
        changes, moments = optimiser.update(jax.grad(cost)(layers, key), moments)
        return (optax.apply_updates(layers, changes), moments), None

    sizes = list(pairwise([len(mean), 64, 64, env.num_actions]))
    layers = [
        (gain * jax.random.normal(key, size) / size[0] ** 0.5, jnp.zeros(size[1]))
        for key, size, gain in zip(jax.random.split(network_key, 3), sizes, (1, 1, 0), strict=True)
    ]
    keys = jax.random.split(key, episodes - 1)
    ((*hidden, last), _), _ = jax.lax.scan(update, (layers, optimiser.init(layers)), keys)

    policy = gridmfg.MLP([*hidden, [unit * each for each in last]], "tanh", mean, std)
    report(policy, steps=episodes * AGENTS * game.steps)  # Compiled steps cannot count themselves.
    return policy


train.kind = "given model"  # It differentiates the game's rules.

if __name__ == "__main__":
    game = gridmfg.game("EVCharging-v0")
    policy = train(game, steps=500_000, seed=100, report=lambda policy, steps: None)
    score = gridmfg.score(game, policy)
    print(score.exploitability.normalized)
