"""The commands, and how they fail: one line, no traceback, a non-zero exit."""

import io
import logging
import sys
import warnings
from functools import cache
from typing import Annotated, NoReturn

import typer

from gridmfg import __version__
from gridmfg.cli import benchmark, inspection, listing, studies
from gridmfg.cli.run import run
from gridmfg.cli.tune import tune
from gridmfg.errors import InputError
from gridmfg.support.files import one_line

USAGE_ERROR: type[Exception] = next(
    cls for cls in typer.BadParameter.mro() if Exception in cls.__bases__
)
"""The root of Typer's own errors. Its name depends on Typer's version."""

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(run)
app.command("list")(listing.list_all)
for command in (
    *(listing.example, inspection.solve, inspection.score, inspection.compare),
    *(studies.reproduce, tune),
    *(benchmark.bench, benchmark.submit, benchmark.leaderboard, benchmark.verify),
    *(studies.profile, studies.recompute),
):
    app.command()(command)
app.add_typer(studies.calibrate, name="calibrate")


@app.callback(invoke_without_command=True)
def gridmfg(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Electricity markets with very many agents, as RL environments with known equilibria."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"gridmfg {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: list[str] | None = None) -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe may have a code page without "≤" or "€".
        sys.stdout.reconfigure(errors="replace")
    # One command may read, solve and score many times, and have the same thing to say each time.
    say_once = cache(_say)

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say_once("note" if record.levelno < logging.WARNING else "warning", record.getMessage())

    logging.getLogger("gridmfg.data").setLevel(logging.INFO)  # It tells how each file was read.
    logging.getLogger("gridmfg").addHandler(handler := Handler())
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say_once("warning", str(message))
            sys.exit(app(arguments, prog_name="gridmfg", standalone_mode=False))
    except USAGE_ERROR as error:
        _say("error", getattr(error, "format_message", error.__str__)())
    except (InputError, OSError) as error:
        _say("error", str(error))
    finally:
        logging.getLogger("gridmfg").removeHandler(handler)
    sys.exit(2)


def _say(kind: str, message: str) -> None:
    print(f"{kind}: {one_line(message)}", file=sys.stderr)
