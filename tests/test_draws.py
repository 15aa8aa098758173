import copy
import math
import platform
from unittest.mock import Mock

import numpy as np
import pytest

from gridmfg.support import draws


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.PCG64DXSM, np.random.Philox])
def test_the_stream_is_numpys(bits):
    ours, theirs = (np.random.Generator(bits(7)) for _ in range(2))
    for shape in [(1, 1), (0, 3), (700, 1500)]:  # The last reaches the tail some 270 times.
        assert np.array_equal(draws.normal(ours, 0.0, 1.7, shape), theirs.normal(0, 1.7, shape))
        # Some builds of NumPy round a product and a sum only once.
        shifted = draws.normal(ours, 0.3, 1.7, shape), theirs.normal(0.3, 1.7, shape)
        np.testing.assert_allclose(*shifted, rtol=0, atol=4e-15)
        assert ours.integers(99, dtype=np.int32) == theirs.integers(99, dtype=np.int32)
        assert np.array_equal(draws.uniform(ours, shape), theirs.random(shape))
    assert ours.random() == theirs.random()


def test_the_default_generator_takes_the_fast_path(monkeypatch):
    """Otherwise the test above would only compare NumPy with itself."""
    kernels = {name: Mock(wraps=getattr(draws, name)) for name in ("_fill_normal", "_fill_uniform")}
    for name, kernel in kernels.items():
        monkeypatch.setattr(draws, name, kernel)
    for rng in (np.random.default_rng(7), np.random.Generator(np.random.Philox(7))):
        draws.normal(rng, 0.0, 1.0, (300,))
        draws.uniform(rng, (300,))
        assert [kernel.call_count for kernel in kernels.values()] == [1, 1]


def test_a_copy_and_a_restored_state_draw_alike():
    rng = np.random.default_rng(0)
    draws.normal(rng, 0.0, 1.0, (500,))
    copied, state = copy.deepcopy(rng), rng.bit_generator.state
    first = draws.normal(rng, 0.0, 1.0, (900,))
    rng.bit_generator.state = state
    for each in (rng, copied):
        assert np.array_equal(draws.normal(each, 0.0, 1.0, (900,)), first)


@pytest.mark.parametrize("std", [1e-9, 0.01, 0.08, 0.3, 50])
def test_the_series_is_the_c_librarys_exponential(std):
    """It calls the kernel itself, which `lognormal` leaves out on some processors."""
    values = np.random.default_rng(0).normal(0, std, (500, 1000))
    values[0, :4] = 0, np.nan, np.inf, -np.inf
    draws._fill_exponential(values, found := np.empty(values.shape))
    expected = np.vectorize(math.exp)(values)
    # Other libraries round less exactly than glibc, and NumPy then computes all.
    np.testing.assert_allclose(found, expected, rtol=3e-16 * (platform.libc_ver()[0] != "glibc"))


def test_lognormal_draws_are_numpys_bit_for_bit():
    ours, theirs = (np.random.default_rng(7) for _ in range(2))
    for shape in [(3, 1), (300, 1000)]:
        assert np.array_equal(
            draws.lognormal(ours, 0.0, 0.08, shape), np.exp(theirs.normal(0, 0.08, shape))
        )
