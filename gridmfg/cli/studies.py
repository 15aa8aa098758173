"""`gridmfg reproduce`, `gridmfg profile`, `gridmfg recompute` and `gridmfg calibrate`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer, echo

from gridmfg.cli import options
from gridmfg.cli.output import output_folder, print_table, say
from gridmfg.errors import unknown, whole_number
from gridmfg.support.progress import bar, progress_bars

STUDIES = ("price-formation", "dsm", "prosumer", "ev-charging", "players", "tariffs")
File = Annotated[Path, Argument(help="A time series: CSV, .xlsx, Parquet, Green Button or NEM12.")]
SecondColumn = Annotated[str | None, Option(help="As --column, for the second file.")]
SecondWhere = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUE", help="As --where, for the second file.")
]
SecondRead = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="As --read, for the second file.")
]
calibrate = Typer(help="Fit the demand-side contract's parameters to data.", rich_markup_mode=None)


def reproduce(
    study: Annotated[str, Argument(help=f"One of {', '.join(STUDIES)}.")],
    full: Annotated[
        bool, Option("--full", help="At the paper's size, where that is slow.")
    ] = False,
    seed: Annotated[int, Option(help="For what is simulated.")] = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a paper's experiments, and write their figures and tables."""
    if study not in STUDIES:
        raise unknown("study", study, STUDIES)
    whole_number("--seed", seed, minimum=0)
    module = import_module(f"gridmfg.studies.{study.replace('-', '_')}")
    with output_folder(out, study, overwrite) as folder:
        with progress_bars() as bars:
            report = module.reproduce(seed, full, bar(bars, study))
        for table in report.tables:
            print_table(table.title, table.header, table.rounded())
        report.save(folder)
    say(f"Figures and tables: {folder}")


def profile(
    file: File,
    column: options.Column = None,
    steps: Annotated[int | None, Option(help="In a day; by default the file's own.")] = None,
    where: options.Where = None,
    read: options.Read = None,
) -> None:
    """Print a file's mean day as CSV."""
    from gridmfg.data.days import read_profile

    arguments: dict[str, Any] = {"steps": steps} | _source(file, column, where, read)
    day = read_profile(**arguments)
    echo("time,value")
    for step, value in enumerate(day):
        echo("{:02}:{:02},{:.10g}".format(*divmod(step * 1440 // len(day), 60), value))


def recompute(
    table: Annotated[str, Argument(help="Its name in docs/data.md, such as gb or ieee14.")],
    files: Annotated[list[Path], Argument(help="The publisher's, as docs/data.md lists them.")],
) -> None:
    """Recompute an embedded table from its publisher's file, and compare the two."""
    from gridmfg.studies.recompute import recomputed

    values, difference = recomputed(table, files)
    echo(", ".join(f"{value:.6g}" for value in values))
    if table == "ausgrid":
        echo("The first half hour is 23:30 to 0:00, as the file's stamps mark ends.")
    echo(f"Largest relative difference from the embedded table: {difference:.1e}")


@calibrate.command()
def demand(
    file: Annotated[Path, Argument(help="Meter readings, summed over --homes homes.")],
    column: options.Column = None,
    where: options.Where = None,
    read: options.Read = None,
    homes: Annotated[int, Option(help="How many homes the file adds up.")] = 1,
    home: Annotated[
        Path | None, Option(help="One home's readings, for its own volatility.")
    ] = None,
    home_column: SecondColumn = None,
    home_where: SecondWhere = None,
    home_read: SecondRead = None,
    steps: Annotated[int, Option(help="In a day.")] = 48,
) -> None:
    """Print the daily shape and the volatilities, as lines for a config's [parameters]."""
    from gridmfg.studies.calibration import calibrate_demand

    one = None if home is None else _source(home, home_column, home_where, home_read)
    _print(calibrate_demand(_source(file, column, where, read), one, homes=homes, steps=steps))


@calibrate.command()
def price(
    load: File,
    prices: File,
    column: options.Column = None,
    where: options.Where = None,
    read: options.Read = None,
    price_column: SecondColumn = None,
    price_where: SecondWhere = None,
    price_read: SecondRead = None,
    home_demand: Annotated[
        float | None, Option(help="Rescale the load to this mean, that of one home.")
    ] = None,
) -> None:
    """Print the line of price against load, as lines for a config's [parameters]."""
    from gridmfg.studies.calibration import calibrate_price

    first = _source(load, column, where, read)
    second = _source(prices, price_column, price_where, price_read)
    fit = calibrate_price(first, second, home_demand=home_demand)
    echo(f"# {fit.hours:,} hours, R² {fit.r_squared:.3f}")
    _print(fit)


def _source(
    path: Path, column: str | None, where: list[str] | None, read: list[str] | None
) -> dict[str, Any]:
    """A file and the options for reading it, as the arguments of `read_profile`."""
    source = {"column": column, "where": options.chosen_rows(where)}
    return source | options.pairs("--read", read) | {"path": path}


def _print(fit: Any) -> None:
    for name, value in fit.parameters().items():
        rounded = [float(f"{x:.6g}") for x in value] if isinstance(value, list) else f"{value:.6g}"
        echo(f"{name} = {rounded}")
