"""A long column of stamps as bytes of one width. A string for each would be most of a read."""

from statistics import median_high

import numpy as np
import pandas as pd

from gridmfg.support.arrays import Array

WORD = 8


def bytes_dtype(sample: list[str]) -> str:
    """With room for cells longer than usual. Only a note is long enough to be cut."""
    usual = median_high([len(cell.encode()) for cell in sample] or [0])
    return f"S{usual + 13}"


def decoded(cell: bytes) -> str:
    return cell.decode(errors="replace")


def cut_at(cells: Array, cuts: Array) -> tuple[Array, Array]:
    """Each cell before and from its place in `cuts`."""
    cut = int(cuts[0])
    if 0 < cut < cells.itemsize and (cuts == cut).all():
        parts = cells.view([("head", f"S{cut}"), ("tail", f"S{cells.itemsize - cut}")])
        return parts["head"], parts["tail"]
    # `np.strings.slice` does this, but only from NumPy 2.3. NumPy ends a string at trailing zeros.
    letters, size = np.ascontiguousarray(cells)[:, np.newaxis].view(np.uint8), cells.itemsize
    head, tail = np.zeros_like(letters), np.zeros_like(letters)
    for cut in np.flatnonzero(np.bincount(cuts)).tolist():
        rows = cuts == cut
        head[rows, :cut], tail[rows, : size - cut] = letters[rows, :cut], letters[rows, cut:]
    return head.view(cells.dtype)[:, 0], tail.view(cells.dtype)[:, 0]


def distinct(cells: Array) -> tuple[Array, list[str]]:
    """A code for each cell, and the text of each code, in the order in which they first come."""
    size = cells.itemsize if cells.itemsize <= 2 * WORD else int(np.strings.str_len(cells).max())
    count = max(1, -(-size // WORD))
    words = cells.astype(f"S{count * WORD}").view(np.uint64).reshape(-1, count).T
    # A date fills a run of rows, and only the first of each run needs to be looked up.
    starts_run = np.append(True, np.any([word[1:] != word[:-1] for word in words], axis=0))
    if starts_run.mean() < 0.5:
        codes, texts = distinct(cells[starts_run])
        return codes.repeat(np.diff(np.flatnonzero(starts_run), append=len(cells))), texts
    codes = pd.factorize(words[0])[0]
    for later, values in map(pd.factorize, words[1:]):
        codes = pd.factorize(codes * len(values) + later)[0]
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return codes, list(map(decoded, cells[example].tolist()))
