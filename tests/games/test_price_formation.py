import copy
import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridmfg
from tests.envs.faces import FACES, play

TASK = "PriceFormation-v0"


def test_two_steps_worked_by_hand():
    game = gridmfg.game(
        TASK, supply=[1, -1], wear_cost=2, charge_cost=8, diffusion=0, initial_charge=(0, 0)
    )
    env = gridmfg.population_env(game, agents=2)
    assert env.reset(seed=0)[0].tolist() == [[0, 0, 1, 0]] * 2
    # The price is 3 - 2 = 1, so the rates are 0 and 2. Holding costs 8/2 * 0.5² = 1 a day.
    observations, rewards, *_ = env.step([[1.0], [5.0]])
    assert observations.tolist() == [[0.5, 0, -1, 1], [0.5, 1, -1, 1]]
    assert rewards.tolist() == [-0.5 * 1, -0.5 * (4 + 2 + 1)]
    # The price is 2, and both sell at rate 1, to end 1.5 and 0.5 below the target.
    rewards = env.step([[0.0], [0.0]])[1]
    assert rewards.tolist() == [-0.5 * (1 - 2 + 1) - 2 * 1.5**2, -0.5 * (1 - 2 + 1) - 2 * 0.5**2]


@given(bids=st.lists(st.floats(-50, 50), min_size=1, max_size=9), wear_cost=st.floats(0.1, 10))
def test_any_bids_take_up_exactly_the_supply(bids, wear_cost):
    game = gridmfg.game(TASK, wear_cost=wear_cost)
    env = gridmfg.population_env(game, agents=len(bids))
    env.reset(seed=0)
    for supply in game.supply[:3]:
        assert env.step(np.c_[bids])[4]["rate"].mean() == pytest.approx(supply, abs=1e-12)


@pytest.mark.parametrize("kind", [face for face in FACES if face.sets_price])
def test_stored_energy_follows_the_supply_in_every_face(kind):
    game = gridmfg.game(TASK, diffusion=0)
    face = kind(game)
    first = face.reset(0)
    charge = [step.observations[:, 1].mean() for step in play(face, first)]
    np.testing.assert_allclose(charge, first[:, 1].mean() + np.cumsum(game.supply) / 48, atol=1e-6)


def test_noise_adds_twice_the_diffusion_a_day():
    env = gridmfg.population_env(gridmfg.game(TASK, initial_charge=(0, 0)), agents=20_000)
    env.reset(seed=0)
    last = [env.step(np.zeros((20_000, 1)))[0] for _ in range(48)][-1]
    assert last[:, 1].var() == pytest.approx(0.01, rel=0.04)


def test_the_default_supply_mirrors_demand():
    supply = gridmfg.game(TASK).supply
    assert (len(supply), supply.argmax(), supply.argmin()) == (48, 9, 36)
    assert np.abs(supply).max() == pytest.approx(1.5)
    assert supply.mean() == pytest.approx(0, abs=1e-12)
    assert gridmfg.game(TASK, demand=[10, 20, 60]).supply.tolist() == [1, 0.5, -1.5]


def test_a_game_is_frozen_and_compares_by_value():
    supply = np.array([1.0, 2.0])
    game = gridmfg.game(TASK, supply=supply)
    supply[0] = 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        game.wear_cost = 2
    same = gridmfg.game(f"gridmfg/{TASK}", supply=(1, 2))
    for twin in (same, copy.deepcopy(game), pickle.loads(pickle.dumps(game))):
        assert (twin, hash(twin)) == (game, hash(game))
        assert not twin.supply.flags.writeable
    assert game != gridmfg.game(TASK, supply=[1, 3])


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"wear_cots": 2}, "'wear_cots': did you mean 'wear_cost'"),
        ({"wear_cost": 0}, "wear_cost must be greater than 0"),
        ({"wear_cost": True}, "wear_cost must be a number"),
        ({"terminal_cost": -1}, "terminal_cost must be greater than or equal to 0"),
        ({"terminal_target": np.nan}, "terminal_target must be a finite number"),
        ({"supply": [0, np.nan]}, "supply .* NaN .* entry 1"),
        ({"supply": np.ones((2, 3))}, r"supply must have shape \(steps,\), not \(2, 3\)"),
        ({"supply": []}, "supply must have shape"),
        ({"supply": "high"}, "supply must be a list of numbers"),
        ({"initial_charge": (0.5, 0.1)}, "initial_charge"),
        ({"initial_charge": 0.5}, "initial_charge must be a pair"),
        ({"demand": [3, 3]}, "flat"),
        ({"demand": [1, 2], "supply": [1, 2]}, "demand sets supply"),
        ({"column": "ND"}, "demand names none"),
    ],
)
def test_a_bad_parameter_is_named_in_one_line(parameters, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint) as caught:
        gridmfg.game(TASK, **parameters)
    assert "\n" not in str(caught.value)


def test_an_unknown_id_names_the_nearest():
    with pytest.raises(gridmfg.InputError, match=f"did you mean '{TASK}'"):
        gridmfg.game("priceformation")
