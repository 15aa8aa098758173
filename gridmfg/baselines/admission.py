"""Checking that a policy fits a game, before it is scored, exported or made a crowd."""

from dataclasses import replace
from typing import NamedTuple

from gridmfg.baselines.probing import acts_alike, check_acts_on_each_row_alone
from gridmfg.games import registry
from gridmfg.games.base import AnyGame
from gridmfg.games.scales import scales_of
from gridmfg.games.spaces import action_space, observation_space
from gridmfg.policies import AnyPolicy, Mixture, PurePolicy, as_mixture
from gridmfg.policies.adapting import through_predict
from gridmfg.policies.pipeline import pipeline_of
from gridmfg.policies.saving import is_built_in
from gridmfg.policies.spaces import GIVE_THE_ENV, Spaces


class Admitted(NamedTuple):
    """`caveats` say why the population may not act as the user's agent did in training."""

    population: Mixture
    caveats: tuple[str, ...]


def admitted(game: AnyGame, policy: AnyPolicy) -> Admitted:
    """A frozen copy of any policy. Raises for one whose score could only be wrong."""
    given, caveats = as_mixture(policy), list[str]()
    population = Mixture((_with_rescaling(x, game) for x in given.policies), given.weights)
    for member in population.policies:
        if (pipeline := pipeline_of(member)) is not None:
            caveats += pipeline.caveats
            if pipeline.expects is not None:
                caveats += _doubts_about(pipeline.expects, game)
        # A user's own baseline may not check how many actions a policy gives.
        if not is_built_in(member) or len(game.action_names) > 1:
            check_acts_on_each_row_alone(game, member)
            caveats += _doubts_about_predict(member, game)
    return Admitted(population, tuple(dict.fromkeys(caveats)))


def remarks_on_discounting(game: AnyGame, population: Mixture) -> tuple[str, ...]:
    """These are no caveats: the score is right, but the agent trained for another game."""
    gamma = min(getattr(pipeline_of(member), "gamma", 1.0) for member in population.policies)
    discount = getattr(game, "discount", 1.0) if game.continuing else 1.0
    if gamma >= discount:
        return ()
    return (
        f"the model trained with gamma={gamma:g}, so it learned another game than the one that is "
        f"scored, and keeps a gap however long it trains: train with gamma={discount:g}",
    )


def _with_rescaling(policy: PurePolicy, game: AnyGame) -> PurePolicy:
    """A model from a file has lost `rescale`. But only that wrapper on this game has its spaces."""
    pipeline = pipeline_of(policy)
    if pipeline is None or pipeline.expects is None or pipeline.expects == _spaces_of(game):
        return policy
    if pipeline.expects != (scales := scales_of(game)).spaces:
        return policy
    stages = scales.observation, *pipeline.stages, scales.action
    return replace(pipeline, stages=stages, expects=None).as_policy()


def _doubts_about_predict(policy: PurePolicy, game: AnyGame) -> list[str]:
    """An agent that can be called is played by its call, but may be meant to act by `predict`."""
    if (other := through_predict(policy)) is None:
        return []
    try:
        if acts_alike(game, policy, other):
            return []
        finding = "acts otherwise"
    except Exception as error:  # It is the user's code, and may be meant for something else.
        finding = f"cannot be compared with that ({type(error).__name__}: {error!s:.100})"
    return [
        f"the agent was played by calling it, but it also has a method predict, which {finding}. "
        "Give a function, or a module, that does only the one that you mean"
    ]


def _doubts_about(spaces: Spaces, game: AnyGame) -> list[str]:
    """An agent that comes without its environment shows only the spaces that it trained on."""
    spaces.check_not_wrapped(_spaces_of(game))
    if spaces == _spaces_of(game):
        return []
    same_rules = map(registry.game, registry.tasks_with_rules_of(game))
    if any(spaces == _spaces_of(task) for task in same_rules):
        return []
    return [
        "the agent's spaces are not this game's, so it trained on other parameters, or through a "
        f"wrapper that is missing here. To settle which, {GIVE_THE_ENV}"
    ]


def _spaces_of(game: AnyGame) -> Spaces:
    return Spaces(observation_space(game), action_space(game))
