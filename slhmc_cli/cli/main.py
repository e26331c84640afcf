"""The `slhmc` command. Modules of commands import NumPy and Numba only once a command runs."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from .. import __version__
from ..errors import EXPECTED, Interrupted, SlhmcError, explained
from ..execution.limits import ONE_BLAS_THREAD
from . import file_commands as files
from . import report_commands as reports
from . import stage_commands as stages
from . import tool_commands as tools
from .output import complain
from .tune_command import tune

app = typer.Typer(
    help="Gauge-covariant neural networks and self-learning hybrid Monte Carlo for lattice QCD.",
    epilog="Example: slhmc init quick && slhmc run quick.toml",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Plain help starts faster than Rich's, and shows [tables] as they are written.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_EXAMPLES: dict[Callable[..., None], str] = {
    files.init: "quick",
    stages.thermalize: "runs/mh04.toml",
    tune: "runs/su3.toml",
    stages.train: "runs/mh04.toml --set seed=7",
    stages.produce: "--streams 8",
    reports.analyze: "--jackknife --plot",
    stages.run: "runs/quick.toml",
    reports.status: "results/mh04",
    reports.history: "--algorithm hmc > hmc.csv",
    tools.check: "runs/quick.toml",
    tools.compare: "runs/mh04-best.toml",
    tools.bench: "--size 8,8,8,8 --colors 3",
    files.measure: "*.ildg --flow wilson --flow-times 0.5,1",
    files.convert: "field.milc field.ildg",
    files.smear: "field.ildg smeared.ildg --run results/mh04",
}
for _command, _example in _EXAMPLES.items():
    app.command(
        epilog=f"Example: slhmc {_command.__name__} {_example}",
        # Left to itself, the list of commands cuts a summary off where it could wrap it.
        short_help=_command.__doc__,
    )(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"slhmc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def _run_app() -> None:
    try:
        app(prog_name="slhmc")
    except KeyboardInterrupt:
        raise Interrupted("interrupted") from None
    except EXPECTED as error:
        raise explained(error) from None


def main() -> None:
    os.environ.update(ONE_BLAS_THREAD)
    # A last search for cycles, among all that Numba has imported, would only delay the exit.
    atexit.register(gc.freeze)
    # Figures need no backend, and that of a notebook may not be installed here.
    os.environ.pop("MPLBACKEND", None)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _run_app()
    except SlhmcError as error:
        complain(error)
        sys.exit(error.exit_status)
