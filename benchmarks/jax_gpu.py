"""`jax_env` and its PPO recipe over thousands of markets. Without a GPU there are no rows."""

from collections.abc import Iterator

import jax

import gridmfg
from benchmarks import jax_peers
from benchmarks.environments import ROWS, TASKS, a_step, small_actions, stepping
from benchmarks.jax_env import actions_for, scanning
from benchmarks.timing import Work, beside, side_by_side
from benchmarks.waiting import STEPS as TRAINING_STEPS
from docs.recipes import jax_ppo

MARKETS, AGENTS = 2048, jax_peers.AGENTS


def rows() -> Iterator[str]:
    if jax.default_backend() == "cpu":
        return
    size = f"{MARKETS:,} markets of {AGENTS} on the {jax.devices()[0].device_kind}"
    game, actions = jax_peers.GAME, small_actions(AGENTS)
    env = gridmfg.jax_env(game, AGENTS)
    by_hand = in_markets(lambda key: jax_peers.first_state(key, AGENTS), jax_peers.step_and_reset)
    ours, theirs = a_step(of_env(env)(actions), by_hand(actions))
    yield beside(f"`jax_env`, {size}, PriceFormation-v0", ours, "`lax.scan` by hand", theirs)

    episodes = TRAINING_STEPS // AGENTS // game.steps
    keys = jax.random.split(jax.random.key(0), MARKETS)
    learners = lambda key: jax_ppo.learn(env, episodes, key), jax_peers.train
    compiled = [jax.jit(jax.vmap(each)) for each in learners]
    ours, theirs = side_by_side(*(lambda x=x: jax.block_until_ready(x(keys)) for x in compiled))
    what = f"The PPO recipe, {MARKETS:,} seeds of {TRAINING_STEPS:,} steps"
    yield beside(what, ours, "a JAX PPO by hand", theirs)

    for task in TASKS:
        env = gridmfg.jax_env(task, AGENTS)
        on_cpu = gridmfg.population_env(task, ROWS)
        in_numpy = stepping(on_cpu, actions_for(env.game, ROWS), env.game.steps)
        ours, theirs = a_step(of_env(env)(actions_for(env.game, AGENTS)), in_numpy)
        peer = "`population_env` on a core, scaled from 4,096 agents"
        yield beside(f"`jax_env`, {size}, {task}", ours, peer, theirs * MARKETS * AGENTS / ROWS)


def of_env(env):
    return in_markets(lambda key: env.reset(key)[1], env.step)


def in_markets(first_state, step):
    """From one market's functions, to the work of playing given actions in all markets."""

    def first_states(key):
        return jax.vmap(first_state)(jax.random.split(key, MARKETS))

    def steps(key, states, actions):
        return jax.vmap(step, (0, 0, None))(jax.random.split(key, MARKETS), states, actions)

    def work(actions) -> Work:
        return scanning(first_states, steps, actions)

    return work
