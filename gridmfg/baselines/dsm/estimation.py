"""Any other policy's gaps, from a sample that grows until it is precise.

More markets shrink the standard error. More homes shrink a bias: the sampling noise in the mean
backlog is fed back into the policy. To see that bias, every market is played a second time with a
quarter of the homes, under the same common noise.
"""

import math
from collections.abc import Iterable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gridmfg.baselines.core.base import FROM_ITS_MARKET, TARGET_ERROR, Estimate, Measurement
from gridmfg.baselines.dsm import exact
from gridmfg.baselines.dsm.affine import AffineModel, HomeFeedback
from gridmfg.baselines.dsm.sampling import Sampler, Samples, half_sizes
from gridmfg.policies import Mixture, as_mixture, idle
from gridmfg.policies.base import memory_size
from gridmfg.support.arrays import Array, check_finite
from gridmfg.support.progress import working


class Size(NamedTuple):
    """A sample's markets, and the homes in each half of one."""

    markets: int
    half: int


FIRST_HALF = 8
ROUGH_SIZE = Size(256, FIRST_HALF)
TRIAL_SIZE = Size(64, 64)
LEAST_MARKETS = 128
LEAST_HALF_IF_SHARP = 128
LARGEST_SAMPLE = 2**18
"""Markets times the homes in a half."""
ROWS_IN_A_BATCH = 40_000
NUMBERS_IN_A_BATCH = 8_000_000
"""Of the homes' states and memories. Markets are played in batches, which bounds memory."""

ROUNDING = 1e-7
NEGLIGIBLE_GAP = 1e-9
"""As a share of the idle policy's. Such a gap is rounding, and needs no precision."""
NEGLIGIBLE_BIAS = 0.0025
DOUBTFUL_BIAS = 0.05
"""As shares of the gap. A bias is added to the standard error, and past the second is a caveat."""
TOO_SHARP = (
    "the policy reacts so sharply to the crowd's means that its gaps still change with the number "
    "of sampled homes, at the largest sample"
)


class _Assessment(NamedTuple):
    """One gap's estimate and likely bias, and whether more homes are what it needs most.

    It is `doubtful` if it changed with the number of homes by a large and significant amount.
    """

    estimate: Estimate
    bias: float = 0.0
    needs_homes: bool = False
    doubtful: bool = False

    @property
    def relative_error(self) -> float:
        value, stderr = self.estimate
        return stderr / max(value, stderr) if stderr else 0.0

    def with_bias(self) -> Estimate:
        return self.estimate._replace(stderr=math.hypot(self.estimate.stderr, self.bias))


class Estimator:
    """With `by_step` it keeps each step's part of the gaps, which `gaps_by_step` needs."""

    def __init__(self, model: AffineModel, by_step: bool = False) -> None:
        self.model, self.by_step = model, by_step
        self._nash = exact.evaluate(model, model.nash, "nash")
        self._cartel = exact.evaluate(model, model.optima["aggregator"].table, "aggregator")
        self._idle = [float(np.sum(gap)) for gap in self._known(model.idle)[:4]]
        self._controls = lru_cache(maxsize=16)(self._draw_controls)

    def measure(self, population: Mixture, seed: int, markets: int) -> Measurement:
        """Start with this many markets."""
        return self._measurement(*self._precise_sample(population, seed, markets))

    def gaps_by_step(self, population: Mixture, seed: int, markets: int) -> tuple[Array, Array]:
        draws = self._precise_sample(population, seed, markets)[0]
        return draws.exploitability.mean(axis=0), draws.regret.mean(axis=0)

    @working("sampling markets for the score")
    def _precise_sample(
        self, population: Mixture, seed: int, markets: int
    ) -> tuple[Samples, list[_Assessment]]:
        size, sharp = Size(markets, FIRST_HALF), self._is_sharp(population, seed)
        play = cache(partial(self._fine_and_coarse, population, seed))
        while True:
            batches = _batches(population, size)
            *parts, noise = zip(*(play(size.half, sharp, *x) for x in batches), strict=True)
            if not sharp and _shows_a_switch(*np.sum(noise, axis=0)):
                sharp = True
                continue
            fine, coarse = map(_joined, parts)
            draws = self._controlled(fine, seed, batches)
            figures = zip(_totals(draws), _totals(fine), _totals(coarse), self._idle, strict=True)
            gaps = [_assess(*each, sharp, size.half) for each in figures]
            larger = self._enlarged(size, gaps)
            if larger is None:
                return draws, gaps
            size = larger

    def measure_roughly(self, population: Mixture) -> Measurement:
        batches = _batches(population, ROUGH_SIZE)
        parts = [self._sampler(0, *x).samples(population, ROUGH_SIZE.half) for x in batches]
        draws = self._controlled(_joined(parts), 0, batches)
        return self._measurement(draws, [_Assessment(Estimate.of(each)) for each in draws[:4]])

    def _enlarged(self, size: Size, gaps: list[_Assessment]) -> Size | None:
        """The next sample to try; None if this one will do, or is the largest."""
        half = 4 * size.half
        if any(gap.needs_homes for gap in gaps) and half * LEAST_MARKETS <= LARGEST_SAMPLE:
            markets = np.clip(size.markets // 2, LEAST_MARKETS, LARGEST_SAMPLE // half)
            return Size(int(markets), half)
        errors = [
            gap.relative_error
            for gap, unit in zip(gaps[:3], self._idle, strict=False)
            if gap.estimate.stderr > NEGLIGIBLE_GAP * unit
        ]
        most = LARGEST_SAMPLE // size.half
        if max(errors, default=0) <= TARGET_ERROR or size.markets >= most:
            return None
        # The error falls as 1 / sqrt(markets). It is itself uncertain, so growth is capped at 8.
        growth = min(1.2 * (max(errors) / TARGET_ERROR) ** 2, 8)
        return size._replace(markets=min(math.ceil(growth * size.markets), most))

    def _measurement(self, draws: Samples, gaps: list[_Assessment]) -> Measurement:
        exploitability, regret, planner_loss, aggregator_loss = (gap.with_bias() for gap in gaps)
        flexible = 1 - self.model.game.standard_share
        found = Measurement(
            exploitability=exploitability,
            regret=regret,
            social_gap=Estimate(flexible * planner_loss.value, flexible * planner_loss.stderr),
            # The aggregator minimises a flexible home's own cost.
            cost=aggregator_loss._replace(value=self._cartel.cost + max(aggregator_loss.value, 0)),
            price=self._nash.price + draws.price_shift.mean(axis=0),
            price_error=float(np.sqrt(np.maximum(draws.squared_price_error.mean(), 0))),
        )
        # The regret comes from homes that move no mean, so their number does not bias it.
        return found.without(FROM_ITS_MARKET, TOO_SHARP * any(gap.doubtful for gap in gaps))

    def _sampler(self, seed: int, index: int, markets: int) -> Sampler:
        return Sampler(self.model, markets, (seed, index), self.by_step)

    def _is_sharp(self, population: Mixture, seed: int) -> bool:
        """Whether the policy switches on the mean backlog; see `sampling.py`.

        With few homes, noise would hide a small switch. So this plays a few markets with many.
        """
        noise, halves = np.zeros(2), (TRIAL_SIZE.half, TRIAL_SIZE.half // 16)
        for batch in _batches(population, TRIAL_SIZE):
            sampler = self._sampler(seed, *batch)
            noise += [sampler.crowd_path(population, half).noise_of_one_home for half in halves]
        return _shows_a_switch(*noise)

    def _fine_and_coarse(
        self, population: Mixture, seed: int, half: int, coupled: bool, index: int, markets: int
    ) -> tuple[Samples, Samples, list[float]]:
        """A batch's draws with all homes and with a quarter, and each one's `noise_of_one_home`."""
        sampler = self._sampler(seed, index, markets)
        regret = sampler.regret(population)
        paths = [sampler.crowd_path(population, size, coupled) for size in (half, half // 4)]
        fine, coarse = (sampler.draws(path, regret) for path in paths)
        return fine, coarse, [path.noise_of_one_home for path in paths]

    def _controlled(self, draws: Samples, seed: int, batches: list[tuple[int, int]]) -> Samples:
        """Control variates. The gaps of idling and of the equilibrium are known exactly.

        So the sample's errors on them are known too, and what they predict of its error on the
        policy is subtracted.
        """
        weight, *policies = zip(*(self._controls(seed, *batch) for batch in batches), strict=True)
        noticeable = ROUNDING * (1 + abs(self._nash.cost))
        figures = []
        for values, *errors in zip(draws, *map(_joined, policies), strict=True):
            # What does not vary, such as the equilibrium's own gap, is rounding and no signal.
            errors = [error * (error.std(axis=0) > noticeable) for error in errors]
            figures.append(_with_controls(values, np.concatenate(weight) - 1, *errors))
        return Samples(*figures)

    def _draw_controls(self, seed: int, index: int, markets: int) -> tuple[Array, Samples, Samples]:
        """The markets' weights, and the draws' errors for idling and for the equilibrium."""
        sampler, nash, errors = self._sampler(seed, index, markets), self.model.nash, []
        for policy, table, half in (
            (idle, self.model.idle, FIRST_HALF),
            (HomeFeedback(nash, len(self.model.game.observation_names)), nash, 1),
        ):
            drawn = sampler.samples(as_mixture(policy), half)
            errors.append(Samples(*map(np.subtract, drawn, self._known(table))))
        return sampler.weight, errors[0], errors[1]

    def _known(self, table: Array) -> list[Any]:
        """The exact means of a table's `Samples`."""
        model, parts = self.model, exact.gaps_by_step(self.model, table)
        return [
            *(parts if self.by_step else map(np.sum, parts)),
            exact.loss_against(model, table, "planner"),
            exact.loss_against(model, table, "aggregator"),
            exact.price_error(model, table) ** 2,
            exact.evaluate(model, table, "nash").price - self._nash.price,
        ]


def _shows_a_switch(among_many: float, among_few: float) -> bool:
    """Whether the policy is sharp, from the `noise_of_one_home` of a large and a small sample.

    For a smooth policy the two are about equal. A policy that switches on the mean backlog makes
    the two halves of a market disagree however many homes they have, so the first is larger.
    """
    return bool(among_many > 2.5 * among_few + ROUNDING)


def _batches(population: Mixture, size: Size) -> list[tuple[int, int]]:
    """Each batch's index and markets. They are all of one size, so a larger sample reuses them."""
    homes = 2 + 2 * np.array(half_sizes(population, size.half))
    numbers = homes @ [8 + memory_size(policy) for policy in population.policies]
    fit = min(ROWS_IN_A_BATCH / homes.max(), NUMBERS_IN_A_BATCH / numbers, size.markets)
    markets = 2 ** int(np.log2(max(fit, 4)))
    return [(index, markets) for index in range(math.ceil(size.markets / markets))]


def _totals(draws: Samples) -> list[Array]:
    """The four gaps (markets,), summed over any steps."""
    return [gap.reshape(len(gap), -1).sum(axis=1) for gap in draws[:4]]


def _joined(parts: Iterable[Samples]) -> Samples:
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _assess(
    draws: Array, fine: Array, coarse: Array, unit: float, sharp: bool, half: int
) -> _Assessment:
    """`draws` are `fine` after the control variates. `unit` is the idle policy's gap."""
    found = Estimate.of(draws)
    # An unbiased estimate of a square can come out below zero, which no gap is.
    value, stderr = max(found.value, 0.0), found.stderr
    change, change_error = Estimate.of(fine - coarse)
    distance = float(np.abs(fine - coarse).mean())
    if distance <= NEGLIGIBLE_GAP * unit:
        return _Assessment(found)
    plain_change = abs(change) if abs(change) > 3 * change_error else 0.0
    if sharp:
        # Here the bias falls only as 1 / sqrt(homes). Four times the homes halve it, so what is
        # left is as large as the change. Noise may blur a switch in both samples alike. So equal
        # means do not show that the bias is gone, and the markets must agree one by one as well.
        bias = max(abs(change), distance / 4)
        unsettled = half < LEAST_HALF_IF_SHARP or distance > DOUBTFUL_BIAS * value
    else:
        # The bias falls as 1 / homes. So what is left of it is a third of the change.
        bias, unsettled = plain_change / 3, False
    biased = min(bias, plain_change) > max(stderr / 2, NEGLIGIBLE_BIAS * value)
    # Four times the homes cost as much as four times the markets, and may do more.
    noisy = stderr > TARGET_ERROR * value and change_error > 2 * stderr
    doubtful = min(bias, plain_change) > max(DOUBTFUL_BIAS * value, 2 * stderr)
    return _Assessment(found, bias, biased or unsettled or noisy, doubtful)


def _with_controls(draws: Array, *errors: Array) -> Array:
    """The draws less what errors of mean zero explain of them (control variates)."""
    if draws.ndim == 2:
        columns = np.broadcast_arrays(draws.T, *(error.T for error in errors))
        return np.column_stack([_with_controls(*column) for column in zip(*columns, strict=True)])
    controls = np.column_stack(errors)
    centred = controls - controls.mean(axis=0)
    check_finite(draws, centred**2)
    # Scaled, since controls differ by many orders of magnitude.
    scale = np.where(centred.std(axis=0) > ROUNDING, centred.std(axis=0), np.inf)
    fit = np.linalg.pinv(centred / scale, rcond=1e-10) / scale[:, np.newaxis]
    adjusted = draws - controls @ (fit @ draws)
    # A rare, extreme draw pulls the fit towards itself, which would hide its share of the
    # variance. So each residual is the one from a fit without that draw.
    leverage = np.minimum(np.sum(centred * fit.T, axis=1), 0.9)
    residuals = (adjusted - adjusted.mean()) / (1 - leverage)
    return np.asarray(adjusted.mean() + residuals - residuals.mean())
