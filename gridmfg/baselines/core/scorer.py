"""The one scorer, for every game whose common noise can be listed.

Weighted nodes play the policy, which gives prices. The exploitability is what they pay, less the
least that an agent can pay at those prices. The regret is the same at the equilibrium's prices.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gridmfg.baselines.core.base import (
    TARGET_ERROR,
    Baseline,
    Certificate,
    Measurement,
    PriceBelief,
    Response,
    Solution,
    jackknifed,
    stacked,
)
from gridmfg.baselines.core.nodes import (
    Nodes,
    NoDraws,
    Played,
    Position,
    episode,
    in_markets,
    map_arrays,
)
from gridmfg.errors import InputError
from gridmfg.games.core.pure import Rng
from gridmfg.games.core.simulation import ListedCrowd, MarketFinder
from gridmfg.policies import AnyPolicy, Mixture, Policy, PurePolicy, as_mixture, idle, idle_in
from gridmfg.support.arrays import Array, read_only
from gridmfg.support.progress import working

RANDOM_POLICY_PLAYS = 16


class Course(NamedTuple):
    """What comes of an episode: the mean agent's expected `cost`, and each step's clearing.

    `episodes` holds the steps of each play that went into it, if those are kept.
    """

    cost: float
    clearings: Sequence[Any]
    episodes: Sequence[Sequence[Played]] = ()


class NodeBaseline(Baseline):
    """A baseline from three things: nodes, a best response, and the equilibrium's prices.

    A node is one agent with a weight. The scorer plays the nodes by the game's own rules, with
    mixtures, memory and random policies, and works out every figure.

    Prices are an array (steps,). It gains a first axis for the markets if the game has common
    noise, and a last one if it has several zones.
    """

    planner_is_equilibrium = False
    """Whether the equilibrium is also the planner's optimum."""
    advice = "Check equilibrium_prices against respond"
    """What a user is told if the equilibrium is not certified."""
    keeps_episodes = True
    """A subclass whose own `cost_at` needs no steps can save their memory."""

    @abstractmethod
    def first_nodes(self) -> tuple[Any, Array]:
        """The agents (1, nodes, ...) who stand for the first crowd, and their weights (nodes,)."""

    @abstractmethod
    def respond(self, prices: Array) -> Policy:
        """The best response to these prices, from any state. It must not see future noise."""

    @abstractmethod
    def equilibrium_prices(self, concept: str) -> Array:
        """The prices to which all agents respond in the solution for `concept`."""

    def first_markets(self) -> tuple[Any, Array]:
        """Under common noise: every market that `drawn_market` can give, and their chances."""
        return self.game.drawn_market(1, NoDraws()), np.ones(1)

    def social_cost(self, course: Course) -> float:
        """What the planner minimises, for each agent. By default it is the agent's own cost."""
        return course.cost

    # The methods of `Baseline`.

    def solve(self, concept: str) -> Solution:
        return replace(self._solved(concept)[0], concept=concept)

    @working("scoring the policy")
    def measure(self, population: Mixture, seed: int) -> Measurement:
        """`seed` is used only where the nodes of a policy with memory must be sampled."""
        rng, usual = np.random.default_rng(seed), self._usual_if_solved

        def play(copies: int) -> tuple[Course, float]:
            together = self.play(population, None, copies, rng)
            return together, self.loss(self.play(population, usual, copies, rng)) if usual else 0.0

        def figures_of(plays: list[tuple[Course, float]]) -> list[float]:
            courses, regrets = zip(*plays, strict=True)
            course = self.pooled(courses)
            social_gap = self.social_gap(course) if usual and self.has_planner else 0.0
            return [self.loss(course), float(np.mean(regrets)), social_gap, course.cost]

        for plays in self._samples(population, play):
            exploitability, regret, social_gap, cost = jackknifed(plays, figures_of)
            # Half the target, since sixteen plays give only a rough standard error.
            if all(gap.stderr <= TARGET_ERROR / 2 * gap.value for gap in (exploitability, regret)):
                break
        clearings = self.pooled([course for course, _ in plays]).clearings
        pairs = zip(clearings, usual or clearings, strict=True)
        errors = [(own.price - exact.price) ** 2 for own, exact in pairs]
        price, error = self.expected_price(clearings), float(np.sqrt(self.expected(errors).mean()))
        social = social_gap if self.has_planner else None
        return Measurement(exploitability, regret, social, cost, price, error)

    def gaps_by_step(self, population: Mixture, seed: int) -> tuple[Array, Array]:
        rng = np.random.default_rng(seed)
        (own, plays), sizes = self.own_market(population, rng), self.copies_for(population)
        # The first size is what it takes to steady the prices, and here those are given.
        copies = sizes[-1] // sizes[0]

        def mean_losses(clearings: Sequence[Any]) -> Array:
            starts = (self.start(population, copies, rng) for _ in range(plays))
            episodes = (self.episode(population.policies, x, clearings) for x in starts)
            losses = [self.losses_by_step(steps, clearings) for steps in episodes]
            return np.asarray(np.mean(losses, axis=0))

        return mean_losses(own.clearings), mean_losses(self.usual_clearings)

    def best_response(self, population: AnyPolicy, concept: str = "nash") -> Response:
        if concept != "nash" and not self.planner_is_equilibrium:
            raise InputError(f"{type(self).__name__} has no best response for {concept!r}")
        return PriceBelief(self.prices_of(self.clearings(as_mixture(population))), self.respond)

    def crowd(self, population: Mixture) -> ListedCrowd:
        finder = self.market_finder(population) if self.game.has_common_noise else None
        return ListedCrowd(self.crowd_clearings(population), finder)

    def caveat(self) -> str | None:
        gap = abs(self.loss(self.optimum("nash")))
        return Certificate(gap, self.idle_gap, self.tolerance).caveat(self.advice)

    # Playing. A game with noise, or with a quicker way, overrides some of these.

    def group(self, policy: PurePolicy, share: float, copies: int, rng: Rng) -> Nodes:
        """The nodes of a policy that has this share of the crowd. See `copies_for`."""
        agents, weights = self.first_nodes()
        return Nodes(agents, _checked_shares(weights, "the weights of first_nodes"))

    def copies_for(self, population: Mixture) -> Sequence[int]:
        """How many times the usual nodes a random policy gets, until its gaps are precise."""
        return (1,)

    def branched(self, step: int, market: Any) -> tuple[Any, Array | None]:
        """A `Branching`, for common noise that comes during the episode."""
        return market, None

    @cached_property
    def chances(self) -> Sequence[Array]:
        """For each step, the chances (markets,) of its markets."""
        chances = _checked_shares(self.first_markets()[1], "the chances of first_markets")
        return [chances] * int(self.game.steps)

    def market_finder(self, population: Mixture) -> MarketFinder:
        """How a lone agent finds its market among those that the scorer lists."""
        steps = self.episode(population.policies, self.start(population))
        return partial(_nearest_market, [played.start.state.market for played in steps])

    def start(self, population: Mixture, copies: int = 1, rng: Rng | None = None) -> Position:
        rng, everywhere = rng or np.random.default_rng(0), np.zeros(len(self.chances[0]), int)
        groups = [
            in_markets(self.game, self.group(policy, share, copies, rng), everywhere)
            for policy, share in zip(population.policies, population.weights, strict=True)
        ]
        return Position.of(self.game, 0, groups, population.weights, self.first_markets()[0])

    def episode(
        self, policies: Sequence[PurePolicy], start: Position, given: Sequence[Any] | None = None
    ) -> Iterator[Played]:
        return episode(self.game, policies, start, given, self.branched)

    def play(
        self,
        population: Mixture,
        given: Sequence[Any] | None = None,
        copies: int = 1,
        rng: Rng | None = None,
    ) -> Course:
        """The nodes take the `given` clearings, or else set their own."""
        steps = self.episode(population.policies, self.start(population, copies, rng), given)
        course = self._course(steps, self.keeps_episodes)
        return course._replace(clearings=given or course.clearings)

    def play_actions(self, actions: Sequence[Array], given: Sequence[Any] | None = None) -> Course:
        """Play known actions, with an array (markets * nodes, k) for each step."""
        script = iter(actions)
        steps = self.episode([lambda seen: next(script)], self.start(as_mixture(idle)), given)
        return self._course(steps, keep=True)

    def play_response(self, prices: Array) -> Course:
        """All respond best to these prices, and set their own. The episode is kept."""
        return self.play(as_mixture(self.respond(prices)))

    def clearings(self, population: Mixture) -> Sequence[Any]:
        """The clearings that a crowd or a best response is built on. A score never uses them."""
        return self.play(population).clearings

    def crowd_clearings(self, population: Mixture) -> list[Any]:
        """The same, as an environment looks them up at every step."""
        return list(self.clearings(population))

    def own_market(self, population: Mixture, rng: Rng) -> tuple[Course, int]:
        """The course that the population brings about, and how many plays are pooled in it."""
        *_, plays = self._samples(population, lambda x: (self.play(population, None, x, rng), 0.0))
        return self.pooled([course for course, _ in plays]), len(plays)

    def pooled(self, courses: Sequence[Course]) -> Course:
        """A random policy's plays as if they had shared one market.

        The noise that it puts into one play's prices must not count as the best response's gain.
        """
        if len(courses) == 1:
            return courses[0]
        steps = zip(*(course.clearings for course in courses), strict=True)
        means = [map_arrays(lambda *x: np.mean(x, axis=0), *each) for each in steps]
        clearings = self.repriced(means)
        cost = float(np.mean([self.cost_at(course, clearings) for course in courses]))
        return Course(cost, clearings, [x for course in courses for x in course.episodes])

    def repriced(self, means: Sequence[Any]) -> Sequence[Any]:
        """Mean clearings, with the prices of their mean actions in place of their mean prices."""
        return means

    def cost_at(self, course: Course, clearings: Sequence[Any]) -> float:
        """What the actions of one play would cost at other clearings."""
        steps = zip(course.episodes[0], clearings, strict=True)
        return float(self.expected([x.cost(self.game, paid) for x, paid in steps]).sum())

    # Gaps. A game that knows its values overrides `cost_to_come`, or one of its two callers.

    def cost_to_come(self, clearings: Sequence[Any]) -> Callable[[Position], float]:
        """From a position to the least that its mean agent can still pay, at these clearings."""
        response = self.respond(self.prices_of(clearings))
        return lambda start: (
            self._course(self.episode([response] * len(start.groups), start, clearings)).cost
        )

    def least_cost(self, clearings: Sequence[Any]) -> float:
        return self.cost_to_come(clearings)(self.start(as_mixture(idle)))

    def losses_by_step(self, steps: Iterable[Played], clearings: Sequence[Any]) -> Array:
        """(steps,): a step's cost, and the rise that it brings in the least cost still to come."""
        to_come = self.cost_to_come(clearings)
        costs, least = zip(*((x.cost(self.game), to_come(x.start)) for x in steps), strict=True)
        return np.asarray(self.expected(costs) + np.diff([*least, 0.0]))

    def loss(self, course: Course) -> float:
        """What the course costs beyond the best response to its clearings."""
        is_usual = course.clearings is vars(self).get("usual_clearings")
        least = self.least_usual_cost if is_usual else self.least_cost(course.clearings)
        return course.cost - least

    def social_gap(self, course: Course) -> float:
        return self.social_cost(course) - self.social_cost(self.optimum("planner"))

    @property
    def has_planner(self) -> bool:
        return "planner" in self.game.concepts

    @cached_property
    def idle_gap(self) -> float:
        return self.loss(self.play(as_mixture(idle_in(self.game))))

    # The solution.

    def optimum(self, concept: str) -> Course:
        """The course of the solution for `concept`."""
        return self._solved(concept)[1]

    @cached_property
    def usual_clearings(self) -> Sequence[Any]:
        """The equilibrium's clearings, at which the regret is measured."""
        return self.optimum("nash").clearings

    @cached_property
    def least_usual_cost(self) -> float:
        return self.least_cost(self.usual_clearings)

    def solution(self, concept: str, policy: Policy, course: Course) -> Solution:
        """The figures of a course whose episode is kept."""
        steps = course.episodes[0]
        mean = self.expected([x.start.mean(x.actions) for x in steps])
        squares = [x.start.mean((x.actions - at) ** 2) for x, at in zip(steps, mean, strict=True)]
        reached = (
            x.actions[chances > 0][:, x.start.is_usual]
            for x, chances in zip(steps, self.chances, strict=True)
        )
        return Solution(
            concept=concept,
            policy=policy,
            cost=course.cost,
            social_cost=self.social_cost(course),
            price=read_only(self.expected_price(course.clearings)),
            mean_action=read_only(mean),
            action_std=read_only(np.sqrt(self.expected(squares))),
            largest_action=max(float(np.abs(actions).max()) for actions in reached),
        )

    def prices_of(self, clearings: Sequence[Any]) -> Array:
        """The prices in these clearings, as `respond` takes them."""
        prices = stacked(clearings, "price")
        prices = prices if self.game.has_common_noise else prices[0]
        return prices[..., 0] if prices.shape[-1] == 1 else prices

    def expected(self, values: Sequence[Array]) -> Array:
        """(steps, ...), over the common noise, of an array (markets, ...) for each step."""
        return np.array(
            [chances @ each for chances, each in zip(self.chances, values, strict=True)]
        )

    def expected_price(self, clearings: Sequence[Any]) -> Array:
        prices = self.expected([each.price for each in clearings])
        return prices[:, 0] if prices.shape[1] == 1 else prices

    @property
    def _usual_if_solved(self) -> Sequence[Any] | None:
        """Without an equilibrium, `score` takes out the figures that rest on it."""
        return None if self.why_unsolved else self.usual_clearings

    @cached_property
    def _solutions(self) -> dict[str, tuple[Solution, Course]]:
        return {}

    def _solved(self, concept: str) -> tuple[Solution, Course]:
        concept = "nash" if self.planner_is_equilibrium else concept
        if concept not in self._solutions:
            course = self.play_response(prices := self.equilibrium_prices(concept))
            found = self.solution(concept, self.respond(prices), course)
            self._solutions[concept] = found, course if self.keeps_episodes else Course(*course[:2])
        return self._solutions[concept]

    def _course(self, steps: Iterable[Played], keep: bool = False) -> Course:
        cost, clearings, kept = 0.0, [], []
        for played in steps:
            cost += self.chances[played.start.state.step] @ played.cost(self.game)
            clearings.append(played.clearing)
            kept += [played] * keep
        return Course(float(cost), clearings, [kept] * keep)

    def _samples(
        self, population: Mixture, play: Callable[[int], tuple[Course, float]]
    ) -> Iterator[list[tuple[Course, float]]]:
        """One play, if a second is the same. Otherwise samples of ever more nodes."""
        (first, figure), (second, again) = plays = [play(1), play(1)]
        pairs = zip(first.clearings, second.clearings, strict=True)
        if (first.cost, figure) == (second.cost, again) and all(
            np.array_equal(x.price, y.price) for x, y in pairs
        ):
            yield plays[:1]
            return
        for copies in self.copies_for(population):
            kept = plays if copies == 1 else []
            yield kept + [play(copies) for _ in range(RANDOM_POLICY_PLAYS - len(kept))]


def _checked_shares(shares: Any, name: str) -> Array:
    shares = np.asarray(shares, float)
    if shares.ndim != 1 or not (shares >= 0).all() or not np.isclose(shares.sum(), 1):
        raise InputError(f"{name} must be a list of numbers that are not negative, and sum to 1")
    return np.asarray(shares)


def _nearest_market(listed_markets: Sequence[Any], step: int, market: Any) -> Array:
    def distances(given: Array, listed: Array) -> Array:
        differences = np.abs(given[:, np.newaxis].astype(float) - listed)
        return np.asarray(differences.reshape(len(given), len(listed), -1).sum(axis=2))

    found = map_arrays(distances, market, listed_markets[step])
    return np.asarray((sum(found) if isinstance(found, tuple) else found).argmin(axis=1))  # type: ignore[union-attr]
