"""Every id, with its rules, its baseline and its reference rule. A new game adds an entry here."""

import pickle
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from gridmfg.errors import InputError, unknown, whole_number
from gridmfg.games.core.variation import Variant, Variation
from gridmfg.support.importing import imported, is_import_path

if TYPE_CHECKING:
    from gridmfg.games.core.game import AnyGame

NAMESPACE = "gridmfg"
SUITES = "challenge", "core", "extended"
CHALLENGE = (
    *("PriceFormationConvex-v0", "DSM-v0", "DSMConvex-v0", "ProsumerCongested-v1"),
    *("Households-v0", "HouseholdMarkets-v0", "WaterHeaters-v0", "WaterHeatersWind-v0"),
)
"""These are ranked on their variants. The first three are in another suite too, as they are."""


class Rule(NamedTuple):
    """A reference rule: its `form` as `module:name`, and the `numbers` that were fitted to it.

    The form takes the game, each observation (n,) under its name, and those numbers. It returns
    actions (n,) or (n, k).
    """

    form: str
    numbers: tuple[float, ...]


@dataclass(frozen=True)
class Registration:
    """A class may be named as `module:name`, so that nothing loads before it is used.

    `suite` is the set of benchmark tasks that it belongs to, if any.
    """

    rules: "str | type[AnyGame]"
    baseline: str | Callable[[Any], Any] | None
    summary: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    suite: str | None = None
    rule: Rule | None = None


def _built_in(
    rules: str,
    baseline: str,
    summary: str,
    rule: tuple[Any, ...] = (),
    suite: str | None = "core",
    **parameters: Any,
) -> Registration:
    """`rules` is named within `games`, and `baseline` and the form of `rule` within `baselines`."""
    reference = Rule(f"gridmfg.baselines.{rule[0]}", rule[1:]) if rule else None
    classes = f"gridmfg.games.{rules}", f"gridmfg.baselines.{baseline}"
    return Registration(*classes, summary, parameters, suite, reference)


_PRICE = "price_formation.game:PriceFormation", "price_formation.baseline:baseline_for"
_DSM = "dsm.game:DemandResponse", "dsm.baseline:DemandResponseBaseline"
_PROSUMER = "prosumer.markets:Prosumer", "prosumer.baseline:ProsumerBaseline"
_LINEAR, _CONTRACT = "core.storage:linear_rule", "dsm.baseline:meet_the_contract"
_ARBITRAGE, _PREHEAT = "prosumer.days:arbitrage", "households.baseline:preheat"
_HEATERS = "water_heaters.game:WaterHeaters", "finite.baseline:FiniteBaseline"
_WAIT = "water_heaters.baseline:wait_when_dear"

REGISTRY = {
    "PriceFormation-v0": _built_in(
        *_PRICE, "Batteries bid for a given supply", (_LINEAR, 3.27, -0.835, -0.15)
    ),
    "PriceFormationBounded-v0": _built_in(
        *_PRICE,
        "The same, with charge limits",
        (_LINEAR, 2.65, -1.07, -0.141),
        bounded=True,
        diffusion=0.0,
        initial_charge=(0.2, 0.9),
    ),
    "DSM-v0": _built_in(
        *_DSM,
        "Homes under a price and a contract to cut demand",
        (_CONTRACT, -1.74, -0.441, 0.1, -0.487, -1.74, -0.441),
    ),
    "DSMPricing-v0": _built_in(
        *_DSM,
        "The same, with the price alone",
        ("dsm.baseline:shift_demand",),
        penalty_intercept=0.0,
        penalty_slope=0.0,
    ),
    "Prosumer-v0": _built_in(
        *_PROSUMER, "Batteries on a 14-bus grid", (_ARBITRAGE, 1.04, 0.0638, 0.961)
    ),
    "ProsumerCongested-v0": _built_in(
        *_PROSUMER,
        "The same, with congested lines",
        (_ARBITRAGE, 0.803, 0.0828, 0.608),
        grid="ieee14-congested",
    ),
    "ProsumerCongested-v1": _built_in(
        *_PROSUMER,
        "The same, with demand that gives a little as prices rise",
        (_ARBITRAGE, 0.803, 0.0828, 0.608),
        suite="challenge",
        grid="ieee14-congested",
        elasticity=0.01,
    ),
    "ProsumerShocks-v0": _built_in(
        *_PROSUMER, "The same, with random shocks", (_ARBITRAGE, 1.32, 0.0833, 1.11), shock_rate=0.1
    ),
    "ProsumerContinuing-v0": _built_in(
        "prosumer.markets:ContinuingMarket",
        "prosumer.stationary:StationaryBaseline",
        "The same, day after day; not a benchmark task",
        suite=None,
    ),
    "EVCharging-v0": _built_in(
        "ev_charging.game:EvCharging",
        "ev_charging.baseline:EvChargingBaseline",
        "Cars charge under a rising price",
        (_LINEAR, 1.58, 0.00287, -2.51),
    ),
    "DSMConvex-v0": _built_in(
        "dsm_convex.game:ConvexDemandResponse",
        "dsm_convex.baseline:TreeBaseline",
        "Homes with convex costs and a one-sided penalty",
        (_CONTRACT, -1.72, -0.325, 0.0943, -0.14, -1.18, -0.87),
        suite="extended",
    ),
    "PriceFormationConvex-v0": _built_in(
        "price_formation.game:ConvexPriceFormation",
        "price_formation.baseline:ConvexBaseline",
        "Batteries with quartic wear and a cost of running low",
        (_LINEAR, 4.09, -1.38, -0.713),
        suite="extended",
    ),
    "ProsumerDays-v0": _built_in(
        "prosumer.markets:ProsumerDays",
        "prosumer.days:DaysBaseline",
        "Batteries on the grid, scored on days that they have not seen",
        ("prosumer.days:arbitrage_by_forecast", 0.518, 0.0163, 0.659),
        suite="extended",
    ),
    "Households-v0": _built_in(
        "households.markets:Households",
        "households.baseline:HouseholdBaseline",
        "Homes that differ, each with a car and a heat pump",
        (_PREHEAT,),
        suite="challenge",
    ),
    "HouseholdMarkets-v0": _built_in(
        "households.markets:HouseholdMarkets",
        "households.baseline:MarketsBaseline",
        "The same, scored in markets that they have not met",
        (_PREHEAT,),
        suite="challenge",
    ),
    "HouseholdTariffs-v0": _built_in(
        "tariffs.game:HouseholdTariffs",
        "tariffs.baseline:TariffBaseline",
        "The same homes under any tariff, on a shared feeder; not a benchmark task",
        suite=None,
    ),
    "Utility-v0": _built_in(
        "tariffs.utility:Utility",
        "tariffs.utility:UtilityBaseline",
        "A utility that sets those homes' prices; not a benchmark task",
        ("tariffs.utility:follow_marginal_cost", 0.06),
        suite=None,
    ),
    "WaterHeaters-v0": _built_in(
        *_HEATERS,
        "Water heaters that heat or wait",
        (_WAIT, 4.06, 0.21, -0.868, 4.51, 0.665),
        suite="challenge",
    ),
    "WaterHeatersWind-v0": _built_in(
        *_HEATERS,
        "The same, with wind that only a forecast shows",
        (_WAIT, 5.92, 0.142, -0.921, 5.29, -0.95, -0.94),
        suite="challenge",
        wind=1500.0,
    ),
}
BUILT_IN = frozenset(REGISTRY)
INHERITED: dict[str, bytes | str] = {}
"""The parent process's own ids, each with its pickled entry, or the reason why it has none."""


def tasks(suite: str = "core") -> list[str]:
    """The ids of the benchmark's "core", "extended" or "challenge" tasks.

    Examples:
        >>> gridmfg.tasks("extended")
        ['DSMConvex-v0', 'PriceFormationConvex-v0', 'ProsumerDays-v0']
    """
    if suite not in SUITES:
        raise unknown("suite", suite, SUITES)
    if suite == "challenge":
        return list(CHALLENGE)
    return [task for task, entry in REGISTRY.items() if entry.suite == suite]


def task_id(name: str) -> str:
    """The registered id that `name` gives, with or without Gymnasium's `gridmfg/`.

    A user's own class, as `module:Class`, stands for itself. Nothing is imported to check it.
    """
    task = str(name).removeprefix(f"{NAMESPACE}/")
    if task in INHERITED and task not in REGISTRY:
        entry = _inherited(task)  # This may import a module that registers the id itself.
        REGISTRY.setdefault(task, entry)
    if task not in REGISTRY and not is_import_path(task):
        raise unknown("id", task, REGISTRY)
    return task


def _inherited(task: str) -> Registration:
    if isinstance(pickled := INHERITED[task], str):
        raise InputError(
            f"{task} could not be sent to this worker ({pickled}): register it in the worker too"
        )
    return cast(Registration, pickle.loads(pickled))


def stored_task_id(name: str) -> str:
    """From a result, which may be of a user's id that only the user's program registers."""
    task = name.removeprefix(f"{NAMESPACE}/")
    return task if is_well_formed(task) else task_id(task)


def is_well_formed(task: str) -> bool:
    return re.fullmatch(r"[A-Za-z]\w*(-[A-Za-z]\w*)*(-v\d+)?", task, re.ASCII) is not None


def registration(task: str) -> Registration:
    """For `module:Class`, this imports the module."""
    if (task := task_id(task)) in REGISTRY:
        return REGISTRY[task]
    return Registration(game_class(imported(task, "Class"), task), None, task)


def game_class(rules: object, name: str) -> "type[AnyGame]":
    from gridmfg.games.core.game import Game

    if not (isinstance(rules, type) and issubclass(rules, Game)):
        raise InputError(f"{name} must be a subclass of gridmfg.SimpleGame, FiniteGame or Game")
    return rules


def game(task: str, /, **parameters: Any) -> Any:
    """The frozen, validated game of this id. Each game's page lists its `parameters`.

    Every game also takes `demand`, a mean day or a file that holds a time series. A file is read
    by `read_profile`, with `column`, `where` and a dict `read` of its other options. With
    `variant`, a seed, the other parameters change that `variant` of the task, which keeps its own
    demand.

    Examples:
        >>> gridmfg.game("PriceFormation-v0", wear_cost=2.0).observation_names
        ('time', 'charge', 'supply', 'last_price')
    """
    entry = registration(task)
    # A user's class may have a parameter of that name.
    if parameters.get("variant") is None:
        parameters.pop("variant", None)
    elif "variant" not in resolved(entry.rules).parameter_names():
        return _variant(task_id(task), parameters.pop("variant"), parameters)
    return game_of(entry, parameters)


def variant(task: str, seed: int) -> Any:
    """A benchmark task with other costs, slopes, losses, noise, first states and daily shape.

    A seed gives the same game in every release. Its steps, its observations' names and its
    `action_scale` are the task's. The built-in learners use their general settings on it.

    Examples:
        >>> gridmfg.variant("DSM-v0", seed=3).variant
        Variant(task='DSM-v0', seed=3)
    """
    return _variant(task_id(task), seed, {})


def _variant(task: str, seed: int, changes: Mapping[str, Any]) -> "AnyGame":
    if task not in BUILT_IN or REGISTRY[task].suite is None:
        raise InputError(f"{task} has no variants, as it is no benchmark task")
    if "demand" in changes:
        raise InputError("a variant draws its own day, so it takes no demand")
    seed = whole_number("a variant's seed", seed, minimum=0)
    drawn = game(task)._varied(Variation(f"{task}/{seed}"))
    made = game_of(REGISTRY[task], {**drawn, **changes})
    vars(made)["variant"] = Variant(task, seed)
    return made


def variant_seed(made: "AnyGame") -> int | None:
    return made.variant.seed if isinstance(made.variant, Variant) else None


def titled(task: str, made: "AnyGame") -> str:
    """For a table or a figure, so that a variant's figures do not pass for its task's."""
    return task if (seed := variant_seed(made)) is None else f"{task}, variant {seed}"


def game_of(entry: Registration, parameters: Mapping[str, Any]) -> "AnyGame":
    from gridmfg.games.core.demand import game_with_demand

    return as_game(game_with_demand(resolved(entry.rules), {**entry.parameters, **parameters}))


def resolved(named: Any) -> Any:
    return resolve_name(named) if isinstance(named, str) else named


def changed_parameters(task: str, made: "AnyGame", given: Mapping[str, Any]) -> dict[str, Any]:
    """The plain values with which `game(task, ...)` makes this game again, and no more.

    For a variant, they are the changes to it.
    """
    from gridmfg.games.core.parameters import plain

    if task not in BUILT_IN:  # A user's class need not keep its parameters as attributes.
        return {name: plain(value) for name, value in given.items()}
    remade = partial(game, task, variant=variant_seed(made))
    usual = remade().parameters()
    values = {name: plain(getattr(made, name)) for name in usual | made.parameters()}
    changed = {name: value for name, value in values.items() if value != usual.get(name)}
    # A default that depends on other parameters must be given, even where it has its usual value.
    return changed if remade(**changed) == made else values


def nearest_task(made: "AnyGame") -> str | None:
    """The id with these rules that shares most parameters with the game, if there is one."""
    if isinstance(made.variant, Variant):
        return made.variant.task
    candidates = tuple(tasks_with_rules_of(made))
    return _nearest(made, candidates) if len(candidates) > 1 else next(iter(candidates), None)


@lru_cache(maxsize=16)
def _nearest(made: "AnyGame", candidates: tuple[str, ...]) -> str:
    """Only the first task's parameters count, so a later task does not draw games away from it."""
    values, names = made.parameters(), game(candidates[0]).parameters()

    def likeness(task: str) -> tuple[bool, int]:
        usual = game(task).parameters()
        return usual == values, sum(values[name] == usual[name] for name in names)

    return max(candidates, key=likeness)


def tasks_with_rules_of(made: "AnyGame") -> list[str]:
    """A user's id for built-in rules does not count, so that it changes no built-in score."""
    if built_in := built_in_tasks_of(type(made)):
        return built_in
    own = [task for task, entry in REGISTRY.items() if entry.rules is type(made)]
    return [task for task in own if REGISTRY[task].baseline is not None] or own


def built_in_tasks_of(rules: type) -> list[str]:
    name = f"{rules.__module__}:{rules.__name__}"
    return [task for task, entry in REGISTRY.items() if entry.rules == name]


def as_game(game_or_id: "AnyGame | type[AnyGame] | str") -> "AnyGame":
    """From a game, its id or its class."""
    from gridmfg.games.core.game import Game

    made = game_or_id
    if isinstance(made, str):
        return game_of(registration(made), {})
    if isinstance(made, type) and issubclass(made, Game):
        made = made.from_parameters({})
    if not isinstance(made, Game):
        raise InputError(f"expected an id or a game from gridmfg.game(), not {type(made).__name__}")
    if type(made).__hash__ is None:
        raise InputError(f"{type(made).__name__} must not change: use @dataclass(frozen=True)")
    made.validate()
    names = made.action_names
    if isinstance(names, str) or not names or len(set(names)) < len(names):
        raise InputError(f"action_names must be a tuple of distinct names, not {names!r:.60}")
    if made.choices and tuple(made.choices) != names:
        raise InputError(f"{type(made).__name__} has choices, so it must subclass FiniteGame")
    return made
