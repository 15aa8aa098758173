"""NumPy's own random streams, drawn in a kernel.

Through a `Generator`, each number costs a call by pointer, which is half of a market's step. Here
NumPy's default bit generator, PCG64, and its ziggurat method for normals are inlined. They advance
the generator's own state, and give the same standard normals and uniforms. Scaled by a mean and a
standard deviation they may differ in the last bit, where NumPy rounds `mean + std * draw` once,
as on Apple Silicon. Any other generator draws for itself.

O'Neill, "PCG: A Family of Simple Fast Space-Efficient Statistically Good Algorithms for Random
Number Generation". Marsaglia and Tsang, "The Ziggurat Method for Generating Random Variables".
"""

import ctypes
import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat

from gridmfg.support.arrays import Array
from gridmfg.support.kernels import IS_COMPILING, fusing_kernel, kernel, rule

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_INSIDE, _HEIGHTS = ziggurat.ki_double, ziggurat.fi_double
_SIGNED_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_TAIL, _INVERSE_TAIL = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r
_SERIES = np.array([1 / math.factorial(power) for power in range(15, 1, -1)])
_LIBRARY_ERROR = 3e-18
"""The error of the C library's exp before it rounds: a hundredth of the spacing of floats."""
_SERIES_ERROR = 4e-16
"""The series errs by at most this times the square of its argument."""
_WORTH_A_KERNEL = 200
"""NumPy draws fewer numbers than this, so that a lone agent need not wait for the compiler."""


def normal(rng: np.random.Generator, mean: float, std: float, shape: tuple[int, ...]) -> Array:
    """`rng.normal(mean, std, shape)`"""
    if math.prod(shape) < _WORTH_A_KERNEL or (state := _state_of(rng)) is None:
        return rng.normal(mean, std, shape)
    draws = np.empty(shape)
    _fill_normal(state, mean, std, draws)
    return draws


def lognormal(rng: np.random.Generator, mean: float, std: float, shape: tuple[int, ...]) -> Array:
    """`np.exp(rng.normal(mean, std, shape))`, bit for bit. It is faster for a small `std`."""
    logarithms = normal(rng, mean, std, shape)
    if logarithms.size < _WORTH_A_KERNEL or not _agrees_with_numpy():
        return np.exp(logarithms)
    draws = np.empty(shape)
    _fill_exponential(logarithms, draws)
    return draws


def uniform(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """`rng.random(shape)`"""
    if math.prod(shape) < _WORTH_A_KERNEL or (state := _state_of(rng)) is None:
        return rng.random(shape)
    draws = np.empty(shape)
    _fill_uniform(state, draws)
    return draws


def skip(rng: np.random.Generator, count: int) -> None:
    """Move the generator on as if it had drawn this many uniforms."""
    if isinstance(rng.bit_generator, np.random.PCG64):
        rng.bit_generator.advance(count)
    else:
        rng.random(count)


@lru_cache(maxsize=256)
def _state_of(rng: np.random.Generator) -> Array | None:
    """A view of PCG64's state and increment, as four words. The cache keeps their owner alive."""
    bits = rng.bit_generator
    is_usual = type(rng) is np.random.Generator and type(bits) is np.random.PCG64
    if not (is_usual and IS_COMPILING):
        return None
    address = ctypes.c_void_p.from_address(bits.ctypes.state_address).value or 0
    words = np.ctypeslib.as_array((ctypes.c_uint64 * 4).from_address(address))
    # Some compilers lay out a 128-bit number the other way round.
    numbers = (bits.state["state"][name] for name in ("state", "inc"))
    expected = [word for number in numbers for word in divmod(number, 2**64)[::-1]]
    return words if words.tolist() == expected else None


def _advance(context: Any, low: Any, high: Any, add_low: Any, add_high: Any) -> Any:
    """`state * multiplier + increment` in 128 bits, which Numba has no type for."""

    def build(context: Any, builder: Any, signature: Any, words: Any) -> Any:
        wide, narrow = ir.IntType(128), ir.IntType(64)
        state, increment = (
            builder.or_(
                builder.zext(first, wide), builder.shl(builder.zext(second, wide), wide(64))
            )
            for first, second in (words[:2], words[2:])
        )
        state = builder.add(builder.mul(state, wide(_MULTIPLIER)), increment)
        halves = builder.trunc(state, narrow), builder.trunc(builder.lshr(state, wide(64)), narrow)
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(uint64, 2)(uint64, uint64, uint64, uint64), build


_advanced: Any = intrinsic(_advance)


@rule
def _bits(low: Any, high: Any) -> Any:
    """PCG64's output: the two halves xored, and rotated by the top six bits."""
    word, turn = low ^ high, high >> uint64(58)
    return (word >> turn) | (word << ((uint64(64) - turn) & uint64(63)))


@rule
def _share(low: Any, high: Any) -> Any:
    """Uniform on [0, 1), from the output's top 53 bits."""
    return np.int64(_bits(low, high) >> uint64(11)) * 2.0**-53


@kernel
def _fill_uniform(state: Array, draws: Array) -> None:
    low, high, add_low, add_high = state[0], state[1], state[2], state[3]
    out = draws.ravel()
    for index in range(len(out)):
        low, high = _advanced(low, high, add_low, add_high)
        out[index] = _share(low, high)
    state[0], state[1] = low, high


@kernel
def _fill_normal(state: Array, mean: float, std: float, draws: Array) -> None:
    """A point is drawn in one of 256 layers under the density. 99 in 100 are kept at once."""
    low, high, add_low, add_high = state[0], state[1], state[2], state[3]
    out = draws.ravel()
    for index in range(len(out)):
        while True:
            low, high = _advanced(low, high, add_low, add_high)
            word = _bits(low, high)
            layer, size = word & uint64(255), (word >> uint64(9)) & uint64(2**52 - 1)
            draw = np.int64(size) * _SIGNED_WIDTHS[word & uint64(511)]
            if size < _INSIDE[layer]:
                break
            state[0], state[1] = low, high
            draw = _at_the_edge(state, np.int64(layer), np.int64(size), draw)
            low, high = state[0], state[1]
            if not np.isnan(draw):
                break
        out[index] = mean + std * draw
    state[0], state[1] = low, high


@kernel
def _at_the_edge(state: Array, layer: np.int64, size: np.int64, draw: float) -> float:
    """For a point that may lie above the density: the draw, or NaN to draw again."""
    if layer > 0:
        rise = (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * _next_share(state)
        return draw if rise + _HEIGHTS[layer] < np.exp(-0.5 * draw * draw) else np.nan
    while True:  # The lowest layer holds the tail.
        beyond = -_INVERSE_TAIL * np.log1p(-_next_share(state))
        if -2 * np.log1p(-_next_share(state)) > beyond * beyond:
            return float(-(_TAIL + beyond) if (size >> 8) & 1 else _TAIL + beyond)


@rule
def _next_share(state: Array) -> Any:
    state[0], state[1] = _advanced(state[0], state[1], state[2], state[3])
    return _share(state[0], state[1])


@cache
def _agrees_with_numpy() -> bool:
    """On some processors NumPy has a vector exp of its own, which rounds otherwise."""
    values, results = np.linspace(-0.4, 0.4, 20_000).reshape(-1, 1), np.empty((20_000, 1))
    _fill_exponential(values, results)
    return np.array_equal(results, np.exp(values))


@fusing_kernel
def _fill_exponential(values: Array, results: Array) -> None:
    """The C library's exp takes one number at a time, but a series can use vector instructions.

    A seed must give the same episode, so the series counts only where it is sure to round as the
    library does. The library computes the few results that lie midway between two floats.
    """
    given, out = values.ravel(), results.ravel()
    for at in range(len(given)):
        x, series = given[at], 0.0
        for term in range(14):  # A fixed count, so that the compiler unrolls it.
            series = series * x + _SERIES[term]
        # exp(x) is head + tail. What the rounding of 1 + x loses goes into the tail.
        head = 1 + x
        tail = (x - (head - 1)) + x * x * series
        rounded = head + tail
        doubt = _LIBRARY_ERROR + _SERIES_ERROR * x * x
        is_sure = (head + (tail - doubt) == head + (tail + doubt)) & (abs(x) < 0.5)
        out[at] = rounded if is_sure else -1.0
    for at in range(len(given)):
        if out[at] < 0:
            out[at] = math.exp(given[at])
