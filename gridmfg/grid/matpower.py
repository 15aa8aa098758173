"""MATPOWER case files (Zimmerman, Murillo-Sánchez and Thomas), read as data and never run.

matpowercaseframes is not used: it takes rows that share a line for one row, and passes over
statements that rescale a matrix, both without a word.
"""

import re
from typing import Any

import numpy as np

from gridmfg.arrays import Array
from gridmfg.errors import InputError

BUS_ID, BUS_TYPE, LOAD, SHUNT = 0, 1, 2, 4
GENERATOR_BUS, GENERATOR_STATUS, MAX_OUTPUT, MIN_OUTPUT = 0, 7, 8, 9
FROM, TO, REACTANCE, RATING, TAP, SHIFT, LINE_STATUS = 0, 1, 3, 5, 8, 9, 10
COST_MODEL, COST_TERMS = 0, 3
ISOLATED, POLYNOMIAL = 4, 2
UNLIMITED = 1e9


def parse_case(text: str) -> dict[str, Any]:
    """The fields of a `Grid`. Buses marked as isolated are left out."""
    code = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text)
    code = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", code))
    _refuse_code(code)
    if re.search(r"\bmpc\.dcline\s*=\s*\[\s*\d", code):
        raise InputError("has DC lines (mpc.dcline), which are not supported")
    bus, gen = _matrix(code, "bus", SHUNT + 1), _matrix(code, "gen", MIN_OUTPUT + 1)
    branch, base = _matrix(code, "branch", LINE_STATUS + 1), _base_power(code)

    ids, counts = np.unique(bus[:, BUS_ID], return_counts=True)
    if (counts > 1).any():
        raise InputError(f"has bus {ids[counts.argmax()]:g} twice")
    bus = bus[bus[:, BUS_TYPE] != ISOLATED]
    position = dict.fromkeys(ids, -1) | {number: at for at, number in enumerate(bus[:, BUS_ID])}
    generator_bus = _positions(gen[:, GENERATOR_BUS], position, "generator")
    start, end = (_positions(branch[:, side], position, "line") for side in (FROM, TO))
    running = (gen[:, GENERATOR_STATUS] > 0) & (generator_bus >= 0)
    live = (branch[:, LINE_STATUS] > 0) & (start >= 0) & (end >= 0)

    reactance = branch[:, REACTANCE] * np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
    if (live & (reactance == 0)).any():
        raise InputError(f"line {np.argmax(live & (reactance == 0)) + 1} has a reactance of 0")
    square, linear, fixed = _polynomials(_matrix(code, "gencost", COST_TERMS + 2), running).T
    return {
        "bus_ids": bus[:, BUS_ID],
        "load": bus[:, LOAD],
        "shunt": bus[:, SHUNT],
        "generator_bus": np.maximum(generator_bus, 0),
        "min_output": running * np.maximum(gen[:, MIN_OUTPUT], -UNLIMITED),
        "max_output": running * np.minimum(gen[:, MAX_OUTPUT], UNLIMITED),
        "quadratic_cost": 2 * square,
        "linear_cost": linear,
        "fixed_cost": fixed,
        "line_from": np.maximum(start, 0),
        "line_to": np.maximum(end, 0),
        "susceptance": np.divide(base, reactance, out=np.zeros(len(live)), where=live),
        "phase_shift": np.radians(branch[:, SHIFT]),
        "rating": np.where(np.isinf(branch[:, RATING]), 0, branch[:, RATING]),
    }


def _refuse_code(code: str) -> None:
    """Once the plain assignments are gone, no statement may set the case or one of its parts."""
    parts = r"\.(?:bus|gen|branch|gencost|baseMVA)\b"
    plain = rf"\bmpc{parts}\s*=\s*(?:\[[^\]=]*(?:\]|\Z)|[\d.e+-]+)[ \t]*(?=[;,\n]|\Z)"
    rest = re.sub(rf"(?m)^\s*function\b.*|{plain}|\bmpc\s*=\s*struct\s*(?:\(\s*\))?\s*;", "", code)
    if changed := re.search(rf"\bmpc(?:{parts})?(?=\s*(?:\([^;\n]*\))?\s*=(?!=))", rest):
        raise InputError(f"sets {changed[0]} with code: save the case with MATPOWER's savecase")


def _matrix(code: str, name: str, columns: int) -> Array:
    found = re.findall(rf"\bmpc\.{name}\s*=\s*\[([^\]=]*)\]", code)
    if len(found) != 1:
        raise InputError(f"must hold one complete matrix mpc.{name} = [...], but has {len(found)}")
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", found[0])]
    rows = [row for row in rows if row]
    width = max([columns, *map(len, rows)])
    matrix = np.zeros((len(rows), width))
    for index, row in enumerate(rows):
        where = f"row {index + 1} of mpc.{name}"
        # Costs of different degrees may have rows of different lengths.
        expected = columns if name == "gencost" else max(columns, len(rows[len(rows) // 2]))
        if len(row) < expected or (name != "gencost" and len(row) > expected):
            raise InputError(f"{where} has {len(row)} numbers, not {expected}")
        try:
            matrix[index, : len(row)] = [float(cell) for cell in row]
        except ValueError as error:
            raise InputError(f"{where} is not all numbers ({error})") from None
        if np.isnan(matrix[index]).any():
            raise InputError(f"{where} holds NaN")
        if name == "gencost" and len(row) < COST_TERMS + 1 + matrix[index, COST_TERMS]:
            raise InputError(f"{where} has fewer coefficients than it declares")
    return matrix


def _base_power(code: str) -> float:
    found = re.search(r"\bmpc\.baseMVA\s*=\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*(?:;|$)", code, re.M)
    if found is None or float(found[1]) == 0:
        raise InputError("must set mpc.baseMVA to a positive number")
    return float(found[1])


def _positions(numbers: Array, position: dict[Any, int], kind: str) -> Array:
    for index, number in enumerate(numbers):
        if number not in position:
            raise InputError(f"{kind} {index + 1} is at bus {number:g}, which is not in mpc.bus")
    return np.array([position[number] for number in numbers], dtype=np.int64)


def _polynomials(costs: Array, running: Array) -> Array:
    """(generators, 3), highest degree first. Further rows, for reactive power, are not used."""
    if len(costs) not in (len(running), 2 * len(running)):
        raise InputError(f"has {len(running)} generators, but {len(costs)} rows in mpc.gencost")
    polynomials = np.zeros((len(running), 3))
    for index in np.flatnonzero(running):
        row = costs[index]
        terms = np.trim_zeros(row[COST_TERMS + 1 :][: int(row[COST_TERMS])], "f")
        if row[COST_MODEL] != POLYNOMIAL or len(terms) > 3:
            kind = "piecewise linear" if row[COST_MODEL] == 1 else f"of degree {len(terms) - 1}"
            raise InputError(
                f"generator {index + 1} has an unsupported cost model ({kind}): "
                "costs must be polynomials (model 2) of degree two at most"
            )
        polynomials[index, 3 - len(terms) :] = terms
    return polynomials
