"""The `perishopt` command. Each module in `commands` adds its commands through `register(app)`."""

import atexit
import gc
import logging
import os
import pkgutil
import sys
import warnings
from contextlib import ExitStack
from importlib import import_module
from typing import Annotated

import typer

from perishopt._version import VERSION
from perishopt.cli import commands
from perishopt.cli.common import BAD_INPUT, INTERRUPTED, note
from perishopt.cli.repeats import warn_of_repeats
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.stdout import protect_stdout
from perishopt.solvers.errors import SolverUnavailable, UnsupportedModel
from perishopt.solvers.interrupts import keeping_interrupts


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"perishopt {VERSION}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Exact models of inventory that decays. Start with `perishopt solve weibull3-a`."""


def make_app() -> typer.Typer:
    """The Typer application, with the commands of every module in `commands`."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    warn_of_repeats(app)
    return app


def _set_up_own_process() -> None:
    """Settings that would be out of place inside another program."""
    gc.set_threshold(100_000)  # most of the time goes on imports, which leave no garbage
    atexit.register(gc.freeze)
    to_stderr = logging.StreamHandler()  # Pyomo logs to standard output unless the root logger has a handler
    to_stderr.addFilter(logging.Filter("pyomo"))
    logging.getLogger().addHandler(to_stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command; always ends with `SystemExit`."""
    # The matrices are tiny, so BLAS threads only cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    restore_stdout = protect_stdout()
    with warnings.catch_warnings(), ExitStack() as cleanup:
        if arguments is None:
            _set_up_own_process()
        else:
            cleanup.callback(restore_stdout)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            with keeping_interrupts(quiet=False):
                make_app()(args=arguments, prog_name="perishopt")
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
        except (InstanceError, SolverUnavailable, UnsupportedModel) as error:
            note("\n".join(f"error: {line}" for line in str(error).splitlines()))
            sys.exit(BAD_INPUT)
