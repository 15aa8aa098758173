"""What a power network consists of, and the limits that every dispatch of it must keep."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmfg.errors import InputError, check_limit
from gridmfg.support.arrays import AnyArray, Array

FULL_TURN = 2 * np.pi
"""An angle limit of this size is no limit."""

BUS_FIELDS = ("bus_ids", "load", "shunt")
GENERATOR_FIELDS = (
    *("generator_bus", "min_output", "max_output"),
    *("quadratic_cost", "linear_cost", "fixed_cost"),
)
LINE_FIELDS = ("line_from", "line_to", "susceptance", "phase_shift", "rating")
ANGLE_FIELDS = ("min_angle", "max_angle")
KINK_FIELDS = ("kink_generator", "kink_output", "kink_rise")
DC_FIELDS = ("dc_from", "dc_to", "dc_min_flow", "dc_max_flow", "dc_fixed_loss", "dc_loss_rate")
_BUS_POSITIONS = ("generator_bus", "line_from", "line_to", "dc_from", "dc_to")
_WHOLE_NUMBERS = ("bus_ids", "kink_generator", *_BUS_POSITIONS)
_NONE: Any = ()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equipment:
    """Buses, generators and lines, in the order of their case. Power is in MW, money in $.

    Attributes:
        bus_ids: (buses,), the case's own numbers. Other fields give a bus by its position.
        load: (buses,), the case's own.
        shunt: (buses,), drawn besides any load.
        generator_bus, min_output, max_output: (generators,). Both limits are 0 out of service.
            A load that can be dispatched is a generator with a negative output.
        quadratic_cost, linear_cost, fixed_cost: An hour of output `g` costs
            `quadratic_cost / 2 * g² + linear_cost * g + fixed_cost`, plus its kinks.
        line_from, line_to: (lines,).
        susceptance: MW a radian; 0 out of service.
        phase_shift: Radians.
        rating: 0 is no limit.
        min_angle, max_angle: (lines,) or empty. Radians by which the first bus may lead the second.
        kink_generator, kink_output, kink_rise: (kinks,), of piecewise-linear costs. Above
            `kink_output`, that generator's marginal cost is higher by `kink_rise`.
        dc_from, dc_to, dc_min_flow, dc_max_flow, dc_fixed_loss, dc_loss_rate: (DC lines,). A flow
            `f` leaves the first bus, and `f - dc_fixed_loss - dc_loss_rate * f` reaches the second.
    """

    bus_ids: Array
    load: Array
    shunt: Array
    generator_bus: Array
    min_output: Array
    max_output: Array
    quadratic_cost: Array
    linear_cost: Array
    fixed_cost: Array
    line_from: Array
    line_to: Array
    susceptance: Array
    phase_shift: Array
    rating: Array
    min_angle: Array = _NONE
    max_angle: Array = _NONE
    kink_generator: Array = _NONE
    kink_output: Array = _NONE
    kink_rise: Array = _NONE
    dc_from: Array = _NONE
    dc_to: Array = _NONE
    dc_min_flow: Array = _NONE
    dc_max_flow: Array = _NONE
    dc_fixed_loss: Array = _NONE
    dc_loss_rate: Array = _NONE

    def __post_init__(self) -> None:
        has_angles = np.size(self.min_angle) > 0
        by_line = [LINE_FIELDS + ANGLE_FIELDS] if has_angles else [LINE_FIELDS, ANGLE_FIELDS]
        for names in (BUS_FIELDS, GENERATOR_FIELDS, *by_line, KINK_FIELDS, DC_FIELDS):
            for name in names:
                self._freeze(name, as_many_as=names[0])
        check_limit("buses", self.buses)
        self._check_equipment()
        self.check_islands(self.generator_bus[self.max_output > self.min_output], "a generator")

    @property
    def buses(self) -> int:
        return len(self.bus_ids)

    def as_dict(self) -> dict[str, list[float]]:
        """Plain lists, which `Grid(**lists)` takes back. Empty optional fields are left out."""
        return {
            each.name: getattr(self, each.name).tolist()
            for each in dataclasses.fields(self)
            if each.default is dataclasses.MISSING or len(getattr(self, each.name))
        }

    def flow_limits(self) -> tuple[Array, Array]:
        """The least and the most MW on each line, from its rating and angles; infinite if none."""
        live = self.susceptance != 0
        high = np.where(live & (self.rating > 0), self.rating, np.inf)
        if not len(self.min_angle):
            return -high, high
        limited = live & ((self.min_angle > -FULL_TURN) | (self.max_angle < FULL_TURN))
        at_limits = self.susceptance * ([self.min_angle, self.max_angle] - self.phase_shift)
        return (
            np.where(limited, np.maximum(-high, at_limits.min(axis=0)), -high),
            np.where(limited, np.minimum(high, at_limits.max(axis=0)), high),
        )

    def shedding_limits(self, load: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The most that each bus may shed, and may spill, for a `load` (..., buses).

        A bus sheds only what it must draw, and spills only what it must inject. With these limits
        used up no bus injects anything, so only a phase shift can overload a line.
        """
        least_dc_flow = np.clip(0, self.dc_min_flow, self.dc_max_flow)
        net_load = load + self.fixed_draw - self.dc_injection @ least_dc_flow
        fixed = self.min_output == self.max_output
        most = self.at_buses(self.max_output * fixed)
        most += np.minimum(self.at_buses(self.max_output * ~fixed), 0)
        least = self.at_buses(self.min_output)
        return (net_load - most).clip(min=0), (least - net_load).clip(min=0)

    def at_buses(self, by_generator: Array) -> Array:
        return np.bincount(self.generator_bus, by_generator, self.buses)

    @property
    def fixed_draw(self) -> Array:
        """(buses,), by shunts and by the fixed losses of DC lines."""
        return np.asarray(self.shunt + np.bincount(self.dc_to, self.dc_fixed_loss, self.buses))

    @property
    def dc_injection(self) -> Array:
        """(buses, DC lines), what each bus gets for one MW of flow."""
        injection, lines = np.zeros((self.buses, len(self.dc_to))), np.arange(len(self.dc_to))
        injection[self.dc_from, lines] -= 1
        injection[self.dc_to, lines] += 1 - self.dc_loss_rate
        return injection

    @property
    def synchronous_area(self) -> Array:
        """(buses,), from 0. AC lines join an area's buses, and only DC lines join areas."""
        live = self.susceptance != 0
        return _components(self.line_from[live], self.line_to[live], self.buses)

    @property
    def reference_buses(self) -> Array:
        """The first bus of each area. The choice changes no balanced flow and no price."""
        return np.unique(self.synchronous_area, return_index=True)[1]

    def _freeze(self, name: str, as_many_as: str) -> None:
        values = np.array(getattr(self, name), dtype=np.float64)
        if values.shape != (np.size(getattr(self, as_many_as)),) or not np.isfinite(values).all():
            raise InputError(f"{name} must be finite numbers, as many as {as_many_as}")
        values = values.astype(np.int64) if name in _WHOLE_NUMBERS else values
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    def _check_equipment(self) -> None:
        for name in _BUS_POSITIONS:
            if not np.isin(getattr(self, name), np.arange(self.buses)).all():
                raise InputError(f"{name} must hold positions among the {self.buses} buses")
        generators = np.arange(len(self.generator_bus))
        if not np.isin(self.kink_generator, generators).all():
            raise InputError(f"kink_generator must hold positions among {len(generators)}")
        falling = np.isin(generators, self.kink_generator[self.kink_rise < 0])
        for wrong, kind, problem in (
            (self.min_output > self.max_output, "generator", "a minimum above its maximum"),
            ((self.quadratic_cost < 0) | falling, "generator", "a cost that is not convex"),
            (self.rating < 0, "line", "a negative rating"),
            (self.min_angle > self.max_angle, "line", "a minimum angle above its maximum"),
            (np.greater(*self.flow_limits()), "line", "angle limits that its rating rules out"),
            (self.dc_min_flow > self.dc_max_flow, "DC line", "a minimum above its maximum"),
        ):
            if wrong.any():
                raise InputError(f"{kind} {wrong.argmax() + 1} has {problem}")
        if not (self.max_output > self.min_output).any():
            raise InputError("there is no generator in service whose output can change")

    def check_references(self, is_reference: Array) -> None:
        """(buses,). MATPOWER fixes the angle of each, and so the flow between two in one area."""
        self.check_islands(is_reference, "a reference bus")
        area = self.synchronous_area
        for each in np.flatnonzero(np.bincount(area[is_reference]) > 1)[:1]:
            first, second = self.bus_ids[is_reference & (area == each)][:2]
            raise InputError(
                f"has two reference buses in one island, {first} and {second}, which fixes the "
                "flow between them: keep type 3 for one, and give the other type 2"
            )

    def check_islands(self, buses: Array, what: str) -> None:
        """A network may fall into islands, if each has one of these `buses`, which have `what`."""
        area, live = self.synchronous_area, (self.dc_min_flow != 0) | (self.dc_max_flow != 0)
        island = _components(area[self.dc_from[live]], area[self.dc_to[live]], self.buses)[area]
        apart = ~np.isin(island, island[buses])
        if apart.any() and np.ptp(island):
            raise InputError(
                f"the network is disconnected: no line in service joins bus "
                f"{self.bus_ids[apart.argmax()]} to {what}"
            )


def _components(start: Array, end: Array, nodes: int) -> Array:
    """(nodes,): the connected component of each, numbered in the order of their first nodes.

    SciPy has this, but importing its sparse matrices would delay every process's first step.
    """
    first = np.arange(nodes)
    while (first[start] != first[end]).any():
        np.minimum.at(first, start, first[end])
        np.minimum.at(first, end, first[start])
    return np.unique(first, return_inverse=True)[1]
