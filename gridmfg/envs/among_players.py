"""One player among N - 1 who play a profile, so that a user can train a deviator."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmfg.baselines.core.lookup import equilibrium_policy
from gridmfg.errors import InputError, whole_number
from gridmfg.games.core.game import AnyGame
from gridmfg.games.core.simulation import Outcome, Simulation
from gridmfg.policies import as_mixture, idle_in
from gridmfg.policies.chances import as_chances
from gridmfg.scoring.players import profiles
from gridmfg.scoring.players.profiles import AnyProfile, Profile, Seated
from gridmfg.scoring.solving import players_model_of, players_solution
from gridmfg.support import metering
from gridmfg.support.arrays import Array


class AmongPlayers(Simulation):
    """From outside, each copy has one agent. It has that `seat` in a market of N players."""

    def __init__(
        self,
        game: AnyGame,
        copies: int,
        profile: AnyProfile | None,
        concept: str,
        players: int | None = None,
        player: int = 0,
    ) -> None:
        if players is None:
            raise InputError("player chooses one of N players, so it needs players=N")
        count = profiles.checked_players(game, players)
        self._seat = whole_number("player", player, minimum=0)
        if self._seat >= count:
            raise InputError(f"player must be below players={count}, not {player}")
        game.check_concept(concept)
        metering.count(metering.EXACT_CROWD, profile is None)
        played = game
        if profile is None and (model := players_model_of(game)) is not None:
            # The others see the public means, even if this player does not.
            played, policy = model.game, players_solution(game, count, concept).policy
            self._profile = Profile((as_mixture(policy),), np.zeros(count, int))
        else:
            if profile is None and game.choices:
                profile = players_solution(game, count, concept).policy
            elif profile is None:
                profile = equilibrium_policy(game, concept)
            self._profile = Profile.of(
                game, _with_own_seat(game, profile, count, self._seat), count
            )
        self._all = Simulation(played, copies, count, concept=concept)
        super().__init__(game, copies, count, concept=concept)
        self.shape, self.action_shape = (copies, 1), (copies, 1, *self.action_shape[2:])

    def one_market(self) -> "AmongPlayers":
        alone = copy.copy(self)
        alone._all, alone.shape, alone.agents = self._all.one_market(), (1, 1), None
        return alone

    def reset(self, rng: np.random.Generator) -> None:
        self._all.reset(rng)
        game, profile = self._all.game, self._profile
        is_mixed = any(len(member.policies) > 1 for member in profile.members)
        # Without a mixture nothing more is drawn, so a seed gives the episode of `parallel_env`.
        draws = rng.random(self._all.shape) if is_mixed else np.zeros(self._all.shape)
        widths = [len(game.observation_names)] * len(profile.members)
        self._seated = Seated(game, profile, widths, draws)
        self._follow()

    def observe(self) -> Array:
        return self._seen[:, self._seat, : len(self.game.observation_names)].copy()

    def step(
        self, actions: Array, rng: np.random.Generator, common: np.random.Generator | None = None
    ) -> Outcome:
        everyone, seat = self._seated.act(self._seen), self._seat
        everyone[:, seat] = as_chances(actions, everyone.shape[2]).reshape(len(everyone), -1)
        reward, info, clearing = self._all.step(everyone, rng, common)
        self._follow()
        own = {name: values[:, [min(seat, values.shape[1] - 1)]] for name, values in info.items()}
        return Outcome(reward.reshape(self._all.shape)[:, seat].copy(), own, clearing)

    def _follow(self) -> None:
        for name in ("steps_taken", "finished", "running", "flags", "agents", "market"):
            setattr(self, name, getattr(self._all, name))
        self._seen = self._all.observe().reshape(*self._all.shape, -1)


def _with_own_seat(game: AnyGame, profile: Any, players: int, seat: int) -> Any:
    """A list or a dict may leave out the player's own policy, which is not played."""
    if not profiles.lists_players(profile):
        return profile
    if isinstance(profile, Mapping):
        return {profiles.player_name(seat): idle_in(game), **profile}
    is_short = len(profile) == players - 1
    return [*profile[:seat], idle_in(game), *profile[seat:]] if is_short else profile
