"""`jax_env` and its PPO recipe, after compilation, beside code written by hand and beside NumPy."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

import gridmfg
from benchmarks import jax_peers
from benchmarks.environments import ROWS, STEPS, TASKS, a_step, small_actions, stepping
from benchmarks.timing import Work, beside, side_by_side
from benchmarks.waiting import STEPS as TRAINING_STEPS
from docs.recipes import jax_ppo


def rows() -> Iterator[str]:
    jax_peers.start_on_one_core()
    game, key = jax_peers.GAME, jax.random.key(0)
    env = gridmfg.jax_env(game, ROWS)
    actions = small_actions(ROWS)
    by_hand = scanning(jax_peers.first_state, jax_peers.step_and_reset, actions)
    ours, theirs = a_step(scanning(lambda key: env.reset(key)[1], env.step, actions), by_hand)
    yield beside("`jax_env`, 4,096 agents, PriceFormation-v0", ours, "`lax.scan` by hand", theirs)

    env, episodes = gridmfg.jax_env(game, 256), TRAINING_STEPS // 256 // game.steps
    recipe = jax.jit(lambda key: jax_ppo.learn(env, episodes, key))
    works = (lambda x=x: jax.block_until_ready(x(key)) for x in (recipe, jax_peers.train))
    ours, theirs = side_by_side(*works)
    yield beside(f"The PPO recipe, {TRAINING_STEPS:,} steps", ours, "a JAX PPO by hand", theirs)

    for task in TASKS:
        env = gridmfg.jax_env(task, ROWS)
        actions = actions_for(env.game, ROWS)
        compiled = scanning(lambda key, env=env: env.reset(key)[1], env.step, actions)
        in_numpy = stepping(gridmfg.population_env(task, ROWS), actions, env.game.steps)
        ours, theirs = a_step(compiled, in_numpy)
        yield beside(f"`jax_env`, 4,096 agents, {task}", ours, "`population_env`", theirs)


def actions_for(game, agents):
    actions = small_actions(agents, len(game.action_names))
    return actions.argmax(axis=1) if game.choices else actions


def scanning(first_state, step, actions) -> Work:
    """Whole episodes, in which every step's observations and rewards are kept."""

    @jax.jit
    def play(key, actions):
        def one_step(state, key):
            seen, state, rewards, *_ = step(key, state, actions)
            return state, (seen, rewards)

        return jax.lax.scan(one_step, first_state(key), jax.random.split(key, STEPS))[1]

    key, actions = jax.random.key(0), jnp.asarray(actions)
    return lambda: jax.block_until_ready(play(key, actions))
