"""`gridmfg reproduce`."""

from importlib import import_module
from typing import Annotated

from typer import Argument, Option

from gridmfg.cli import options
from gridmfg.cli.folders import output_folder
from gridmfg.errors import unknown, whole_number

STUDIES = ("price-formation", "dsm", "prosumer", "ev-charging", "players")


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
    from gridmfg.cli.display import print_table, say
    from gridmfg.support.progress import bar, progress_bars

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
