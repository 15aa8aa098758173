import pickle
import random

import numpy as np
import pytest
import torch

import gridmfg
from gridmfg.algorithms.registry import LEARNERS, TRACKS
from gridmfg.baselines.core.lookup import cached_baseline
from gridmfg.games.core.random_play import scales_of
from gridmfg.games.core.simulation import Simulation
from gridmfg.games.registry import REGISTRY, nearest_task
from gridmfg.policies import idle

TASK = "PriceFormation-v0"
SIMULATING = "fitted-q", "mfac", "mfq", "omd", "ppo", "fp-ppo", "mappo", "sac", "beliefs"
too_short_for_fitted_q = pytest.mark.filterwarnings("ignore:fitted-q may be far")


def playable(learners):
    return [
        (x, task)
        for x in learners
        for task in gridmfg.tasks()
        # SAC's updates are slow, and it treats every game alike. MAPPO is mostly PPO.
        if LEARNERS[x].plays(gridmfg.game(task)) and (x not in ("sac", "mappo") or task == TASK)
    ]


def first_observations(task):
    return gridmfg.population_env(task, agents=14).reset(seed=0)[0]


@pytest.mark.slow
@pytest.mark.parametrize("task", gridmfg.tasks())
def test_fictitious_play_reaches_the_equilibrium(task):
    assert gridmfg.score(task, gridmfg.train("fp", task)).exploitability.normalized <= 1e-4


def test_the_general_share_of_fictitious_play_is_stable_where_the_usual_one_diverges():
    game = gridmfg.variant("DSM-v0", 113)
    with pytest.raises(gridmfg.NotConverged):
        gridmfg.train("fp", game, iterations=100, max_share=0.03)
    policy = gridmfg.train("fp", game, iterations=100)
    assert gridmfg.score(game, policy).exploitability.normalized <= 1e-4


@pytest.mark.parametrize("task", ["EVCharging-v0", "DSM-v0"])
@pytest.mark.parametrize("track", ["response", "planner"])
@pytest.mark.parametrize("learner", ["fp", "fixed-point"])
def test_exact_responses_close_each_tracks_gap(learner, task, track):
    score = gridmfg.score(task, gridmfg.train(learner, task, track=track))
    assert getattr(score, TRACKS[track]).normalized <= 1e-4


@pytest.mark.slow
def test_undamped_best_responses_diverge_and_damping_cures_it():
    task = "EVCharging-v0"
    undamped, damped = (gridmfg.train("fixed-point", task, damping=x) for x in (0, 0.8))
    assert gridmfg.score(task, undamped).exploitability.normalized > 1
    assert gridmfg.score(task, damped).exploitability.normalized < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "task", "target"),
    [("ppo", TASK, 1e-2), ("mfq", "EVCharging-v0", 1e-2), ("beliefs", "Prosumer-v0", 1e-2)],
)
def test_learners_reach_the_equilibrium_within_the_budget(learner, task, target):
    policy = gridmfg.train(learner, task, steps=2_000_000, seed=0)
    assert gridmfg.score(task, policy).exploitability.normalized <= target


def test_classical_fictitious_play_weighs_all_responses_alike():
    game, kept = gridmfg.game("EVCharging-v0"), []
    gridmfg.train("fp", game, iterations=4, recency=0, max_share=1, callback=kept.append)
    crowds, seen = [idle, *(x.policy for x in kept[:-1])], first_observations(game)
    responses = [gridmfg.best_response(game, crowd)(seen) for crowd in crowds]
    assert kept[-1].policy(seen) == pytest.approx(np.mean(responses, axis=0), rel=1e-4)


@pytest.mark.parametrize(
    ("learner", "track"),
    [
        pytest.param("fp-ppo", "equilibrium", marks=pytest.mark.slow),
        ("omd", "equilibrium"),
        ("mfq", "response"),
    ],
)
@pytest.mark.medium
def test_a_short_run_beats_the_reference_rule(learner, track):
    task = "EVCharging-v0"
    policies = gridmfg.train(learner, task, 300_000, track=track), gridmfg.reference_policy(task)
    learned, rule = (getattr(gridmfg.score(task, x), TRACKS[track]).value for x in policies)
    assert learned < rule / 2


@pytest.mark.slow
def test_beliefs_do_not_drift_away_once_they_agree():
    kept = []
    gridmfg.train("beliefs", "Prosumer-v0", 500_000, callback=kept.append)
    gaps = [gridmfg.score("Prosumer-v0", x.policy).exploitability.normalized for x in kept[19::20]]
    assert max(gaps) < 1e-5


@pytest.mark.slow
def test_on_the_planner_track_a_learner_beats_the_equilibrium():
    policy = gridmfg.train("mfq", "EVCharging-v0", track="planner")
    assert gridmfg.score("EVCharging-v0", policy).cost < gridmfg.solve("EVCharging-v0").cost - 0.08


@too_short_for_fitted_q
@pytest.mark.parametrize(("learner", "task"), playable(SIMULATING))
def test_no_baseline_is_called_and_every_simulated_step_is_counted(learner, task, monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("the learner reached a baseline")

    def counting(simulation, actions, rng, step=Simulation.step):
        simulated.append(actions.size)
        return step(simulation, actions, rng)

    # Every baseline is made by `cached_baseline`, from a class that it finds by name.
    monkeypatch.setattr("gridmfg.baselines.core.lookup.resolve_name", refuse)
    monkeypatch.setattr("gridmfg.envs.episodes.shipped_crowd", refuse)
    cached_baseline.cache_clear()
    scales_of(gridmfg.game(task))  # These figures are fixed for a game, and free for everyone.
    gridmfg.population_env(task).reset()  # The first reset tries a step, for the keys of `info`.
    monkeypatch.setattr(Simulation, "step", counting)
    simulated, checkpoints = [], []
    policy = gridmfg.train(learner, task, 9000, callback=checkpoints.append)
    assert 4000 < checkpoints[-1].steps == sum(simulated) <= 9000
    assert checkpoints[-1].policy is policy
    with pytest.raises(AssertionError, match="reached a baseline"):
        gridmfg.train(learner, task, 9000, track="response")


@too_short_for_fitted_q
@pytest.mark.parametrize("learner", SIMULATING)
def test_a_seed_fixes_training_and_global_state_is_put_back(learner):
    def states():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((random.getstate(), numpy_state, torch.get_rng_state().tolist()))

    before, seen = states(), first_observations("Prosumer-v0")
    first, again, other = (
        gridmfg.train(learner, "Prosumer-v0", 3000, seed)(seen) for seed in (1, 1, 2)
    )
    assert states() == before
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("learner", ["fitted-q", "mfac", "mfq", "omd", "ppo", "fp-ppo"])
def test_ctrl_c_is_raised_again_with_the_latest_checkpoint_as_it_was(learner):
    def interrupt(checkpoint):
        kept.append((checkpoint.policy, checkpoint.policy(seen)))
        if checkpoint.iteration == 3:
            raise KeyboardInterrupt

    kept, seen = [], first_observations(TASK)
    with pytest.raises(KeyboardInterrupt) as interrupted:
        gridmfg.train(learner, TASK, callback=interrupt, agents=16)
    assert (interrupted.value.policy, len(kept)) == (kept[-1][0], 3)
    assert all(np.array_equal(policy(seen), then) for policy, then in kept)


@pytest.mark.parametrize(
    ("learner", "names"),
    [
        ("fitted-q", {"reward error", "transition error", "plan error"}),
        ("mfac", {"value loss", "explained variance"}),
        ("mfq", {"value loss", "explained variance"}),
        ("omd", {"value loss", "explained variance", "kl"}),
        ("ppo", {"policy loss", "value loss", "explained variance", "kl"}),
        ("fp-ppo", {"policy loss", "value loss", "explained variance", "kl"}),
    ],
)
def test_diagnostics_reach_the_callback_and_tensorboard(learner, names, tmp_path):
    kept, names = [], names | {"steps a second"}
    gridmfg.train(learner, TASK, 30_000, callback=kept.append, tensorboard=tmp_path)
    logged = next(tmp_path.glob("events.*")).read_bytes()
    assert all(np.isfinite(kept[-1].diagnostics[name]) for name in names)
    assert all(name.encode() in logged for name in names)


def test_progress_and_tensorboard(tmp_path, capsys):
    gridmfg.train("mfq", TASK, 5000, progress=True, tensorboard=tmp_path)
    assert "100%" in capsys.readouterr().err
    assert b"episode reward" in next(tmp_path.glob("events.*")).read_bytes()


@pytest.mark.parametrize(
    ("learner", "task", "settings"),
    [
        ("ppo", TASK, {"learning_rate": 1e30}),
        ("mfac", TASK, {"learning_rate": 1e30}),
        ("mfq", TASK, {"learning_rate": 1e30}),
        ("omd", TASK, {"learning_rate": 1e30}),
        ("fixed-point", "DSM-v0", {"damping": 0}),
    ],
)
def test_a_run_that_diverges_stops_and_says_so(learner, task, settings):
    with pytest.raises(gridmfg.NotConverged, match="diverged to NaN in iteration"):
        gridmfg.train(learner, task, 50_000, **settings)


@pytest.mark.parametrize(
    ("learner", "arguments", "complaint"),
    [
        ("pppo", {}, "did you mean 'ppo'"),
        ("fp", {"iteration": 3}, "did you mean 'iterations'"),
        ("fp", {"track": "planer"}, "did you mean 'planner'"),
        ("ppo", {"learning_rate": -1}, "learning_rate"),
        ("ppo", {"steps": 50}, "steps must be at least 96"),
        ("ppo", {"seed": -1}, "seed"),
        ("beliefs", {}, "prosumer tasks"),
    ],
)
def test_bad_input_is_named(learner, arguments, complaint):
    with pytest.raises(gridmfg.InputError, match=complaint):
        gridmfg.train(learner, TASK, **arguments)


def test_each_task_gets_its_own_tuned_settings_and_a_variant_its_nearests():
    assert all(nearest_task(gridmfg.game(task)) == task for task in REGISTRY)
    for task, change in (
        ("DSM-v0", {"days": 1}),
        ("PriceFormationBounded-v0", {"initial_charge": (0.3, 0.6)}),
    ):
        assert nearest_task(gridmfg.game(task, **change)) == task
