"""The prices of `Grid.dispatch` in JAX, with no call to the host, and with their derivatives.

On what is in effect one bus, the price is an interpolation on the merit order. Any other grid takes
Newton's method, on the dual of the quadratic program. That needs about a step for each limit that
starts or stops binding, so it starts from the merit order or from NumPy's solution of a usual load.
A linear cost is given a slight curvature around the last solution, which is repeated until the
solution stays: the proximal point method (Rockafellar, "Monotone Operators and the Proximal Point
Algorithm").
"""

import copy
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from gridmfg.errors import InputError, NotConverged
from gridmfg.grid.problem import Problem, solve_dispatch

ROUNDINGS = 10
"""A dispatch has converged when its errors are this many roundings of the total power or price."""
LEAST_TOLERANCE = 1e-11
"""As a share of those. With many full lines, float64 does not always get closer."""
RIDGE = 30
"""Newton's equations get this many roundings of their diagonal, and one more for each row."""
STEPS_A_ROW = 10
"""Newton's method gives up after this many steps for each row, and 100 more."""


class _Iterate(NamedTuple):
    """`wanted` is each variable's best value at the rows' `prices`, before its limits clip it.

    A variable with a linear cost is drawn towards its `anchor`.
    """

    prices: Array
    wanted: Array
    anchor: Array
    last_step: Array
    steps: Array


class JaxDispatch:
    """`Problem`, as: minimise the cost of `x`, with `matrix @ x = centre + rows @ load`.

    The variables are the problem's; then what each bus sheds; what it spills; and for each line
    with a limit, how far its flow is from the middle of its range. It works in JAX's precision.
    The solutions for `usual_loads` (n, buses) serve as first guesses.
    """

    def __init__(self, problem: Problem, price_cap: float, usual_loads: np.ndarray) -> None:
        # A copy, since JAX remembers an array in the precision in which it first saw it.
        self.problem = problem = copy.deepcopy(problem)
        self.price_cap, self.usual_loads = price_cap, usual_loads.copy()
        rows, buses = problem.rows, problem.grid.buses
        self.lines = len(rows) - problem.areas
        slack = -np.eye(len(rows))[:, problem.areas :]
        self.matrix = np.hstack([problem.by_variable, rows, -rows, slack])
        self.unserved = slice(len(problem.low), len(problem.low) + 2 * buses)
        capped, free = np.full(2 * buses, price_cap), np.zeros(self.lines)
        self.linear = np.concatenate([problem.linear, capped, free])
        self.low = np.concatenate([problem.low, 0 * capped, -problem.width[problem.areas :]])

        self.rounding = float(np.finfo(jnp.result_type(float)).eps)
        self.tolerance = max(ROUNDINGS * self.rounding, LEAST_TOLERANCE)
        self.usual_price = 1 + np.abs(problem.linear).mean()
        usual_slope = self.usual_price / (problem.high - problem.low).mean()
        self.quadratic = np.concatenate([problem.quadratic, 0 * capped, free])
        # Less curvature would need fewer repetitions, but would spoil Newton's equations.
        self.curvature = np.maximum(self.quadratic, usual_slope * self.rounding**0.5)
        self.pull = 1 - self.quadratic / self.curvature
        self.supply, self.offers = _merit_order(problem, price_cap)

    def __call__(self, loads: Array) -> tuple[Array, Array, Array]:
        """For loads (batch, buses): the LMPs, and the totals (batch, 1) shed and spilled.

        All are NaN for a load whose dispatch fails.
        """
        is_one_bus = len(self.problem.rows) == 1 and not len(self.problem.grid.dc_to)
        return jax.vmap(self._by_merit_order if is_one_bus else self._by_newton)(loads)

    def _by_merit_order(self, load: Array) -> tuple[Array, Array, Array]:
        demand = (load.sum() - self.problem.must_run.sum())[jnp.newaxis]
        # The interpolation would take NaN for a demand beyond its end.
        price = jnp.interp(demand, self.supply, self.offers) + 0 * load
        shed, spilled = demand - self.supply[-1], self.supply[0] - demand
        return price, jnp.maximum(shed, 0), jnp.maximum(spilled, 0)

    def _by_newton(self, load: Array) -> tuple[Array, Array, Array]:
        problem = self.problem
        asked = problem.centre + problem.rows @ load
        limits = problem.high, *problem.grid.shedding_limits(load), problem.width[problem.areas :]
        high = jnp.concatenate(limits)
        found, has_converged = self._solve(*jax.lax.stop_gradient((load, asked, high)))

        # The solution is a root of the shortfall, so a Newton step of 0 carries its derivatives.
        shortfall = asked - self.matrix @ self._within_limits(found.wanted, high)
        change = self._newton_step(found.wanted, high, shortfall - jax.lax.stop_gradient(shortfall))
        values = self._within_limits(found.wanted + change @ self.matrix / self.curvature, high)

        lmp = jnp.clip((found.prices + change) @ problem.rows, -self.price_cap, self.price_cap)
        shed, spilled = values[self.unserved].reshape(2, -1).sum(axis=1, keepdims=True)
        failure = jnp.where(has_converged, 1, jnp.nan)  # A product spoils the derivatives too.
        return failure * lmp, failure * shed, failure * spilled

    def _within_limits(self, wanted: Array, high: Array) -> Array:
        """As `clip`, which would give half a derivative to a variable that is just at a limit."""
        return jnp.where(wanted <= self.low, self.low, jnp.where(wanted < high, wanted, high))

    def _solve(self, load: Array, asked: Array, high: Array) -> tuple[_Iterate, Array]:
        power = jnp.abs(load).sum() + np.abs(self.problem.high).mean()
        tolerance = self.tolerance * power
        # If every bus must spill all that it may, rounding alone would leave no solution.
        high = high.at[self.unserved].add(tolerance / len(load))

        def errors(now: _Iterate) -> tuple[Array, Array]:
            """Each row's shortfall, and how far the anchors would move the variables."""
            values = jnp.clip(now.wanted, self.low, high)
            return asked - self.matrix @ values, self.pull * (values - now.anchor)

        def is_solved(now: _Iterate) -> Array:
            shortfall, drift = errors(now)
            is_balanced = jnp.abs(shortfall).max() <= tolerance
            is_at_rest = jnp.abs(self.curvature * drift).max() <= self.tolerance * self.usual_price
            return jnp.logical_and(is_balanced, is_at_rest)

        def goes_on(now: _Iterate) -> Array:
            may_go_on = now.steps < 100 + STEPS_A_ROW * len(asked)
            return ~is_solved(now) & may_go_on & jnp.isfinite(now.wanted + asked.sum()).all()

        def improved(now: _Iterate) -> _Iterate:
            shortfall, drift = errors(now)
            moves_anchors = jnp.abs(shortfall).max() <= tolerance
            anchor = jnp.where(moves_anchors, jnp.clip(now.wanted, self.low, high), now.anchor)
            now = now._replace(wanted=now.wanted + moves_anchors * drift, anchor=anchor)

            shortfall, _ = errors(now)
            step = self._newton_step(now.wanted, high, shortfall)
            step = self._conjugate(step, ~moves_anchors * now.last_step, now.wanted, high)
            response = step @ self.matrix / self.curvature
            length = self._best_length(now.wanted, response, high, step @ shortfall)
            prices, wanted = now.prices + length * step, now.wanted + length * response
            return _Iterate(prices, wanted, anchor, length * step, now.steps + 1)

        found = jax.lax.while_loop(goes_on, improved, self._start(load, asked, high))
        return found, is_solved(found)

    def _start(self, load: Array, asked: Array, high: Array) -> _Iterate:
        """The guess with the highest value of the dual, which Newton's method maximises."""
        guesses = self._guess_by_merit_order(load, asked, high), *self._usual_guesses
        prices, anchors = (jnp.stack(each) for each in zip(*guesses, strict=True))
        profits = prices @ self.matrix - self.linear
        values = jnp.clip(profits / self.curvature, self.low, high)
        best = (prices @ asked - ((profits - self.quadratic / 2 * values) * values).sum(1)).argmax()
        wanted = profits[best] / self.curvature + self.pull * anchors[best]
        return _Iterate(prices[best], wanted, anchors[best], 0 * asked, jnp.zeros((), int))

    def _guess_by_merit_order(self, load: Array, asked: Array, high: Array) -> tuple[Array, Array]:
        """One price for all buses; and the variables, with each line's slack at its flow then."""
        prices = self._by_merit_order(load)[0][0] * (np.arange(len(asked)) < self.problem.areas)
        by_price = (prices @ self.matrix - self.linear) / self.curvature
        flows = self.matrix @ jnp.clip(by_price, self.low, high) - asked
        slack = jnp.zeros_like(high).at[len(high) - self.lines :].set(flows[self.problem.areas :])
        return prices, jnp.clip(by_price + slack, self.low, high)

    @cached_property
    def _usual_guesses(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows' prices and the variables at the optimum, for each usual load that has one."""
        problem, guesses = self.problem, []
        for load in self.usual_loads:
            try:
                output, prices, shed = solve_dispatch(problem, load, self.price_cap)
            except (InputError, NotConverged):  # An episode may never meet this load.
                continue
            slack = problem.by_variable @ output - problem.rows @ (load - shed) - problem.centre
            unserved = np.maximum(shed, 0), np.maximum(-shed, 0)
            guesses.append((prices, np.concatenate([output, *unserved, slack[problem.areas :]])))
        return guesses

    def _newton_step(self, wanted: Array, high: Array, shortfall: Array) -> Array:
        """The change in the rows' prices at which the free variables make up the shortfall."""
        slopes = (self.matrix * self._slopes(wanted, high)) @ self.matrix.T
        # Where no variable is free to answer, the step is long, and the line search cuts it.
        # The ridge grows with the rows, as do the roundings that would make Cholesky's method fail.
        roundings = RIDGE + len(slopes)
        ridge = roundings * self.rounding * (jnp.diag(slopes) + 1 / self.curvature.max())
        return cho_solve(cho_factor(slopes + jnp.diag(ridge), lower=True), shortfall)

    def _conjugate(self, step: Array, last_step: Array, wanted: Array, high: Array) -> Array:
        """The step, less the part that would undo the last one, as in conjugate gradients.

        An exact Newton step has no such part. In float32 the ridge is large enough to give it one,
        and the prices would then zigzag for thousands of steps.
        """
        new, old = jnp.stack([step, last_step]) @ self.matrix
        old_response = old * self._slopes(wanted, high)
        size = old @ old_response
        return step - jnp.where(size > 0, new @ old_response / size, 0) * last_step

    def _slopes(self, wanted: Array, high: Array) -> Array:
        """How fast each variable follows its price, which is not at all at a limit."""
        return jnp.where((wanted > self.low) & (wanted < high), 1 / self.curvature, 0)

    def _best_length(self, wanted: Array, response: Array, high: Array, gain: Array) -> Array:
        """The best length of a step that moves `wanted` by `response`, and the dual by `gain`.

        The gain's rate falls linearly between the lengths at which a variable meets a limit.
        """
        ahead = (jnp.stack([self.low, high]) - wanted) / jnp.where(response == 0, jnp.inf, response)
        lengths = jnp.append(jnp.maximum(ahead.ravel(), 0), 0)
        moved = jnp.clip(wanted + lengths[:, jnp.newaxis] * response, self.low, high)
        moved -= jnp.clip(wanted, self.low, high)
        rates = gain - (moved * self.curvature * response).sum(axis=1)
        before = jnp.where(rates > 0, lengths, -1).argmax()
        after = jnp.where(rates > 0, jnp.inf, lengths).argmin()
        is_bracketed = (rates[before] > 0) & (rates[after] <= 0)
        share = jnp.where(is_bracketed, rates[before] / (rates[before] - rates[after]), 0)
        return (gain > 0) * (lengths[before] + share * (lengths[after] - lengths[before]))


def _merit_order(problem: Problem, price_cap: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the supply curve between the price caps: total outputs, and their prices."""
    ends = problem.linear + problem.quadratic * np.stack([problem.low, problem.high])
    prices = np.unique([-price_cap, *ends.clip(-price_cap, price_cap).ravel(), price_cap])
    at = prices[:, np.newaxis]
    share = np.clip((at - ends[0]) / np.where(ends[1] > ends[0], ends[1] - ends[0], 1), 0, 1)
    # At its own price, a generator with a linear cost offers anything from nothing to all.
    shares = np.where(problem.quadratic > 0, share, [at > ends[0], at >= ends[0]])
    outputs = (problem.low + shares * (problem.high - problem.low)).sum(axis=-1)
    return outputs.T.ravel(), prices.repeat(2)
