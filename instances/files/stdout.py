"""Keep what compiled solvers print out of a process's results."""

import io
import os
import sys
from collections.abc import Callable
from contextlib import suppress


def protect_stdout() -> Callable[[], None]:
    """Point file descriptor 1 at the null device, and leave `sys.stdout` as the only way to the real output.

    Solvers such as HiGHS print from C whatever their options say, which would corrupt JSON or CSV. Returns a function
    that undoes it. A process of our own never calls that, since C and Fortran empty their buffers as late as its exit.
    """
    original = sys.stdout
    try:
        real = os.dup(1)
    except OSError:  # it is closed, so nothing can reach it
        return lambda: None
    replacement = None
    with suppress(OSError, ValueError):  # a stream that has no descriptor, as in a notebook, needs no replacement
        if isinstance(original, io.TextIOWrapper) and original.fileno() == 1:
            original.flush()
            by_line = original.line_buffering or original.write_through
            replacement = sys.stdout = open(  # noqa: SIM115
                real, "w", 1 if by_line else -1, original.encoding, original.errors, closefd=False
            )
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)

    def restore() -> None:
        try:
            if replacement is not None:
                sys.stdout = original
                replacement.close()
        finally:
            _flush_c_streams()
            os.dup2(real, 1)
            os.close(real)

    return restore


def _flush_c_streams() -> None:
    import ctypes

    with suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
