"""Gradients through `jax_env`, against exact answers and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gridmfg
from tests.clients.test_jax_env import KEY, episode, random_actions
from tests.own_games import Heaters

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize(
    ("price_taking", "concept", "answer"),
    [(True, "nash", "nash"), (False, "nash", "planner"), (True, "planner", "planner")],
)
def test_gradient_play_ends_at_the_exact_answer(price_taking, concept, answer):
    game = gridmfg.game("EVCharging-v0", volatility=0, initial_std=0)
    env = gridmfg.jax_env(game, 3, price_taking, concept)
    slopes = jax.grad(lambda actions: episode(env, actions)[2].sum())

    def improved(_, actions):
        return actions + 0.3 * slopes(actions)

    found = jax.lax.fori_loop(0, 3000, improved, random_actions(game, 3) / 4)
    other = "planner" if answer == "nash" else "nash"
    assert np.abs(found[..., 0].T - gridmfg.solve(game, answer).mean_action).max() < 1e-6
    assert np.abs(found[..., 0].T - gridmfg.solve(game, other).mean_action).max() > 0.1


@pytest.mark.parametrize(
    "task",
    [
        "PriceFormationBounded-v0",
        "PriceFormationConvex-v0",
        "DSMConvex-v0",
        "ProsumerCongested-v0",
        "Households-v0",
    ],
)
def test_gradients_through_the_clearing_match_finite_differences(task):
    env = gridmfg.jax_env(task, 14, price_taking=False)
    actions = random_actions(env.game, 14) / 2
    direction = np.random.default_rng(1).normal(size=actions.shape)
    first_agents_return = jax.jit(lambda actions: episode(env, actions)[2][:, 0].sum())
    above, below = (first_agents_return(actions + x * direction) for x in (1e-6, -1e-6))
    slopes = jax.grad(first_agents_return)(actions)
    np.testing.assert_allclose((slopes * direction).sum(), (above - below) / 2e-6, rtol=1e-4)
    assert slopes[:, 1:].any()


@pytest.mark.parametrize("task", ["PriceFormationBounded-v0", "DSM-v0", "Prosumer-v0"])
def test_a_price_taker_has_no_gradient_in_the_actions_of_others(task):
    env = gridmfg.jax_env(task, 14, price_taking=True)

    def all_that_the_first_agent_gets(actions):
        seen, _, rewards, *_ = episode(env, actions)
        return rewards[:, 0].sum() + seen[:, 0].sum()

    slopes = jax.grad(all_that_the_first_agent_gets)(random_actions(env.game, 14, steps=4) / 9)
    assert slopes[:, 0].any()
    assert not slopes[:, 1:].any()


def test_a_supply_that_the_batteries_cannot_take_up_is_an_imbalance():
    game = gridmfg.game("PriceFormationBounded-v0")
    env, bids = gridmfg.jax_env(game, 2), np.array([[1.0], [-2.0]])
    for step, charge in (game.supply.argmax(), 0.9999), (game.supply.argmin(), 0.0001):
        charges = np.full((1, 2), charge)
        state = env.reset(KEY)[1]._replace(step=jnp.array(step), agents=jnp.array(charges))
        info = env.step(KEY, state, bids)[5]
        expected = game.clear(step, charges, None, bids.T.copy())
        assert expected.imbalance != 0
        assert info["price"][0] == pytest.approx(expected.price.item())
        assert info["imbalance"][0] == pytest.approx(expected.imbalance.item())


def test_a_bus_without_load_has_the_whole_derivative_of_its_price():
    grid = gridmfg.Grid.ieee14()
    load = grid.load * (np.arange(14) != 6)
    prices = grid._dispatcher.jax_prices(1000.0, grid.load[np.newaxis])
    slopes = jax.jacfwd(lambda x: prices(x[jnp.newaxis]))(load)
    change = grid.dispatch(load + 1e-3 * (load == 0)).lmp - grid.dispatch(load).lmp
    np.testing.assert_allclose(slopes[0][0, :, 6], change / 1e-3, rtol=1e-5)
    assert not slopes[1].any()


class Rooted(Heaters):
    domain, noise = (0.0, 3.0), 0.0

    def final_cost(self, state):
        return -(state**0.5)


def test_a_final_cost_is_not_differentiated_at_earlier_states():
    env = gridmfg.jax_env(Rooted, 2)
    actions = jnp.ones((24, 2, 1)).at[:3].set(-1.9)
    assert (episode(env, actions)[1].agents == 0).any()
    assert jnp.isfinite(jax.grad(lambda x: episode(env, x)[2].sum())(actions)).all()


def test_counting_the_cost_to_others_twice_is_refused():
    env = gridmfg.jax_env("EVCharging-v0", 2, price_taking=False, concept="planner")
    with pytest.raises(gridmfg.InputError, match="leave price_taking=True"):
        jax.grad(lambda x: episode(env, x)[2].sum())(jnp.ones((1, 2, 1)))
