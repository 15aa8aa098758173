"""Sizes past which a request is refused at once, far above real use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridmfg.errors import InputError

LIMITS = {
    "bytes in a file": 1_000_000_000,
    "bytes in a policy": 100_000_000,
    "bytes in an unpacked policy": 1_000_000_000,
    "policies in a saved mixture": 1_000,
    "numbers in an ONNX policy's memory": 16_384,
    "bytes in a result": 10_000_000,
    "bytes in an unpacked submission": 1_000_000_000,
    "files in a submission": 100_000,
    "steps": 100_000,
    "steps times activation steps": 5_000_000,
    "steps times levels": 50_000_000,
    "days": 20_000,
    "buses": 5_000,
    "types of home": 50_000,
    "discrete actions": 100_000_000,
    "agents": 100_000_000,
    "PettingZoo players": 1_000_000,
    "players whose gaps are sampled": 10_000,
    "different policies in a profile": 128,
}
USABLE_SHARE = 0.75
"""Of the machine's memory."""
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_limit(what: str, count: float) -> None:
    if count > LIMITS[what]:
        shown = f"{count:,.0f}" if count < 1e15 else f"{count:.1e}"
        raise InputError(f"too large: {shown} {what}, and the limit is {LIMITS[what]:,}")


@contextmanager
def fitting_in_memory(what: str, size: int) -> Iterator[None]:
    """Refuse work that needs `size` bytes if the machine lacks them, or will not give them."""
    needs = f"too large: {what} needs {min(size, 10**24) / 10**9:,.1f} GB of memory"
    if size > (usable := USABLE_SHARE * _memory()):
        raise InputError(f"{needs}, and this machine can spare {usable / 1e9:,.1f} GB")
    try:
        yield
    except MemoryError:
        raise InputError(f"{needs}, which this process cannot get") from None


def _memory() -> float:
    """In bytes. Linux and macOS grant memory that they lack, and end a process that uses it."""
    if not hasattr(os, "sysconf"):  # Windows raises `MemoryError` instead.
        return float("inf")
    limits = [
        Path(name).read_text().strip() for name in CONTAINER_LIMITS if os.access(name, os.R_OK)
    ]
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine, *map(int, filter(str.isdigit, limits))])
