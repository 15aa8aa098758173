import dataclasses

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import gridmfg
from gridmfg.algorithms.actor_critic import MeanFieldActorCritic, _Training
from gridmfg.algorithms.actor_critic_networks import forward
from gridmfg.algorithms.arena import Arena
from gridmfg.algorithms.registry import TRACKS
from gridmfg.algorithms.soap import Soap


def training(task, budget=50_000):
    arena = Arena(gridmfg.game(task), "equilibrium", budget, 0, print)
    return _Training(MeanFieldActorCritic(), arena)


@pytest.mark.parametrize("task", ["DSM-v0", "ProsumerCongested-v0", "Households-v0"])
@pytest.mark.slow
def test_both_plays_meet_the_same_prices_though_each_agent_acts_otherwise(task):
    run = training(task)
    game, shape = run.game, (2, run.markets, run.in_zone, run.game.price_zones, len(run.kind.unit))
    run.env.reset()
    intended = np.random.default_rng(0).uniform(0, 0.01, shape)
    actions = run.kind.explored(intended, intended.mean(axis=2, keepdims=True), std=0.01)
    *_, info = run.env.step((run.kind.unit * actions).reshape(run.env.num_envs, -1))
    first, second = np.split(info["price"], 2)
    assert np.abs(actions[0] - actions[1]).mean() > 0.005
    # A car or a battery at its limit may not do all that it is asked.
    np.testing.assert_allclose(first, second, rtol=1e-6 if "DSM" in task else 1e-2)
    assert game.price_zones * run.in_zone * run.markets == len(first)


@pytest.mark.parametrize("task", ["DSM-v0", "Households-v0", "ProsumerCongested-v1"])
def test_the_policy_that_is_stored_is_the_actor(task, tmp_path):
    run = training(task)
    with torch.no_grad():
        run.actor[-1].normal_(0, 0.1)
    seen = [run.env.reset()[0]]
    seen += [run.env.step(run.policy()(seen[-1]))[0] for _ in range(run.game.steps - 1)]
    seen = np.concatenate(seen)
    gridmfg.save_policy(run.policy(), tmp_path / "policy.npz")
    wanted = run.kind.unit * forward(run.actor, run.inputs(seen)).T.detach().numpy()
    assert bool(run.flagged) or task != "DSM-v0"
    np.testing.assert_allclose(
        gridmfg.load_policy(tmp_path / "policy.npz")(seen), wanted, atol=1e-4
    )


@pytest.mark.parametrize(("limit", "share_kept"), [(2, 1), (0.25, 0.25)])
def test_a_step_of_the_actor_is_shortened_to_the_trust_region(limit, share_kept):
    run = training("Households-v0")
    inputs, before = run.inputs(run.seen), [matrix.detach().clone() for matrix in run.actor]
    with torch.no_grad():
        run.actor[-1].add_(0.1)
    step = forward(run.actor, inputs) - forward(before, inputs)
    run.keep_near(before, inputs, limit * step.square().mean().sqrt().item())
    kept = forward(run.actor, inputs) - forward(before, inputs)
    torch.testing.assert_close(kept, share_kept * step)


def test_the_trust_region_widens_while_steps_agree_and_narrows_when_they_turn_back():
    run, moved = training("EVCharging-v0"), []
    inputs = run.inputs(run.seen)
    for direction in 1, 1, 1, -1, 1, -1:
        before = [matrix.detach().clone() for matrix in run.actor]
        with torch.no_grad():
            run.actor[-1][-1] += 10 * direction  # The output's bias.
        run.keep_near(before, inputs, 0.25)
        moved.append((run.actor[-1][-1] - before[-1][-1]).item())
    assert moved == pytest.approx([0.25, 0.5, 1, -0.5, 0.25, -0.25], abs=1e-5)


def test_soap_solves_least_squares_whose_axes_are_skewed_and_adam_does_not():
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    inputs = torch.logspace(0, -2, 8)[:, None] * rotation
    answer = torch.randn(8, 3, generator=generator)
    ours, adams = (torch.zeros(8, 3, requires_grad=True) for _ in range(2))
    soap, adam = Soap([ours]), torch.optim.Adam([adams])
    for rate in np.linspace(0.05, 0, 300).tolist():
        soap.step(torch.autograd.grad((inputs @ (ours - answer)).square().sum(), ours), rate)
        (adams.grad,) = torch.autograd.grad((inputs @ (adams - answer)).square().sum(), adams)
        adam.param_groups[0]["lr"] = rate
        adam.step()
    assert (ours - answer).norm() < (adams - answer).norm() / 10


@pytest.mark.slow
@pytest.mark.parametrize("track", TRACKS)
def test_it_closes_each_tracks_gap(track):
    score = gridmfg.score(
        "EVCharging-v0",
        gridmfg.train("mfac", "EVCharging-v0", 100_000, 100, track=track, iterations=20),
    )
    assert getattr(score, TRACKS[track]).normalized < 1e-3


@pytest.mark.slow
def test_it_beats_the_rule_where_the_crowd_overreacts():
    game = dataclasses.replace(gridmfg.game("DSM-v0"), days=1)
    learned, rule = gridmfg.train("mfac", game, 500_000, 100), gridmfg.reference_policy(game)
    gaps = [gridmfg.score(game, x).exploitability.normalized for x in (learned, rule)]
    assert gaps[0] < gaps[1] / 2


class OneStep(gridmfg.SimpleGame):
    """The best action is the state less the mean action, as far as its limit allows."""

    steps, max_action, start, noise, domain = 1, 1.0, (0.0, 4.0), 0.0, (-9.0, 9.0)

    def price(self, step, mean_action, mean_state):
        return mean_action

    def cost(self, step, state, action, price):
        return (action - state) ** 2 / 2 + action * price

    def move(self, step, state, action):
        return state + 0 * action


@pytest.mark.slow
def test_it_finds_an_equilibrium_in_which_most_agents_are_at_their_limit():
    states = np.linspace(0, 4, 41)
    price = brentq(lambda price: np.clip(states - price, -1, 1).mean() - price, 0, 1)
    policy = gridmfg.train("mfac", OneStep, 100_000, 100, iterations=25)
    actions = policy(np.column_stack([0 * states, states, 0 * states]))[:, 0]
    np.testing.assert_allclose(actions, np.clip(states - price, -1, 1), atol=0.08)


def test_a_continuing_game_is_played_in_stretches_and_a_tiny_budget_is_named():
    kept = []
    gridmfg.train("mfac", "ProsumerContinuing-v0", 50_000, minibatches=2, callback=kept.append)
    assert [x.steps for x in kept] == [21_504, 43_008]
    with pytest.raises(gridmfg.InputError, match="steps must be at least 2688"):
        gridmfg.train("mfac", "Prosumer-v0", 2687)


@pytest.mark.parametrize(
    ("task", "names"),
    [("Prosumer-v0", ["last_price"]), ("Households-v0", ["last_price"]), ("WaterHeaters-v0", [])],
)
def test_what_the_crowd_sets_is_told_from_an_agents_own_traits(task, names):
    run = training(task, 100_000)
    run.env.reset()
    assert [run.game.observation_names[at] for at in run.columns_set_by_crowd()] == names


@pytest.mark.parametrize(
    ("task", "names"),
    [("ProsumerCongested-v1", ["last_price"]), ("ProsumerShocks-v0", []), ("Households-v0", [])],
)
def test_only_what_the_crowd_sets_is_hidden_and_only_where_zones_are_pooled(task, names):
    run = training(task, 100_000)
    assert [run.game.observation_names[at] for at in np.flatnonzero(run.is_shown == 0)] == names


@torch.no_grad()
def test_a_pooled_zone_is_closer_to_a_large_crowd_than_its_own_agents_are():
    run = training("ProsumerCongested-v1", 100_000)
    run.actor[-1].normal_(0, 0.1)
    for _ in range(8):
        run.play()
    many = gridmfg.population_env(run.game, 14 * 2000).reset(seed=0)[0]
    large = run.intended(run.inputs(many)).reshape(-1, 14).mean(axis=0)
    inputs = run.inputs(run.env.reset()[0]).view(2, run.markets, run.in_zone, 14, -1)
    own, pooled = run.intended(inputs)[0, 0].mean(axis=0), run.crowd_action(0, inputs, None)
    assert np.std(pooled.ravel() - large) < 0.6 * np.std(own.ravel() - large)
