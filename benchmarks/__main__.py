"""`python -m benchmarks [GROUP ...]` prints the figures behind docs/performance.md."""

import os
import sys
from importlib import import_module

GROUPS = (
    "first_step",
    "environments",
    "crowds",
    "jax_peers",
    "jax_env",
    "jax_gpu",
    "waiting",
    "learning",
    "dispatch",
    "solvers",
    "comparing",
    "players",
    "households",
    "tariffs",
    "finite",
    "files",
    "scaling",
)

if __name__ == "__main__":
    # Before NumPy loads.
    for library in ("OMP", "OPENBLAS", "MKL", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["GRIDMFG_CACHE"] = "off"  # Every market is solved afresh.
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"unknown group {unknown.pop()!r}: choose from {', '.join(GROUPS)}")
    print("| What | Ours | Beside | Speed ratio |\n|---|--:|---|--:|")
    for group in sys.argv[1:] or GROUPS:
        for row in import_module(f"benchmarks.{group}").rows():
            print(row, flush=True)
