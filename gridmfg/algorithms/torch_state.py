"""Keeping a deep learner's use of torch's global state to itself."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from gridmfg.policies.pytorch import usual_torch

_ONE_AT_A_TIME = threading.RLock()
"""Learners in two threads would draw from each other's streams."""


@contextmanager
def own_torch_state() -> Iterator[None]:
    """SB3 seeds three global generators: put them back. One thread makes runs repeatable."""
    with _ONE_AT_A_TIME, usual_torch(), torch.random.fork_rng(devices=[]):
        python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
