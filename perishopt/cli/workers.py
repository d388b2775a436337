"""The options of the commands that run in parallel."""

from typing import Annotated

import typer

JobsOption = Annotated[
    int | None, typer.Option("--jobs", "-j", metavar="N", help="The number of processes. Default: all cores.")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
