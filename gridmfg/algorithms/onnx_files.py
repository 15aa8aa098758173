"""`export_onnx`: a trained agent as a file, checked against the agent on an episode of its game."""

from pathlib import Path
from typing import Any

import numpy as np

from gridmfg.baselines.admission import admitted
from gridmfg.baselines.solving import warn_of
from gridmfg.errors import InputError
from gridmfg.games.base import AnyGame
from gridmfg.games.registry import as_game
from gridmfg.games.simulation import Simulation
from gridmfg.policies import Player, PurePolicy
from gridmfg.policies.onnx_files import OnnxPolicy, graph_of, not_exportable, rounding_error
from gridmfg.support.arrays import Array
from gridmfg.support.files import FilePath, write_atomically

__all__ = ["OnnxPolicy", "export_onnx", "onnx_bytes"]


def export_onnx(policy: Any, game: AnyGame | str, path: FilePath) -> None:
    """Write what `score` would score, with its wrappers and its memory, for `load_policy`.

    Args:
        policy: An SB3 model, a torch module, a `Recurrent` of one, or `as_policy` of any of these.
        game: A game or an id. The file is checked against the policy on one of its episodes.
        path: Should end in .onnx.

    Examples:
        >>> import torch
        >>> gridmfg.export_onnx(torch.nn.Linear(5, 1), "EVCharging-v0", "policy.onnx")
        >>> gridmfg.load_policy("policy.onnx")([[0, 2, 2, 0.1, 0]]).shape
        (1, 1)
    """
    write_atomically(Path(path), onnx_bytes(policy, as_game(game)))


def onnx_bytes(policy: Any, game: AnyGame) -> bytes:
    population, caveats = admitted(game, policy)
    frozen, *others = population.policies
    if others:
        raise InputError("an ONNX file holds one policy: export each member of the Mixture")
    episode = sample_observations(game)
    graph = graph_of(frozen, episode[0][:2])
    given, exported = (actions_along(each, game, episode) for each in (frozen, graph.as_policy()))
    rounding = 8 * rounding_error(frozen) * max(1, np.abs(given).max())
    if not np.allclose(given, exported, atol=max(1e-4, rounding)):
        raise not_exportable(frozen, "the graph acts otherwise than the policy")
    warn_of(caveats)
    return graph.raw


def actions_along(policy: PurePolicy, game: AnyGame, episode: list[Array]) -> Array:
    player = Player(game, policy)
    return np.array([player.act(seen.copy()) for seen in episode])


def sample_observations(game: AnyGame) -> list[Array]:
    """Of agents who act at random, step by step."""
    rng, agents = np.random.default_rng(0), max(8, game.least_agents)
    simulation, seen = Simulation(game, 4, agents), []
    simulation.reset(rng)
    for _ in range(game.steps_a_day if game.continuing else game.steps):
        seen.append(simulation.observe())
        simulation.step(rng.normal(0, min(game.max_action / 20, 0.5), simulation.action_shape), rng)
    return seen
