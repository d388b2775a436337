"""Call a function in a forked child process, so that a solver's crash or hang costs nothing else."""

import ctypes
import faulthandler
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn, TypeVar

Answer = TypeVar("Answer")

CAN_FORK = hasattr(os, "fork")
_GRACE = 0.5  # seconds for a stopped child to end a solver that it has started in a session of its own
_LONGEST_PREPARATION = 60.0
_LONGEST_WAIT = 1e6  # seconds; the system's timers overflow not far above, so more counts as no limit


class Crashed(Exception):
    """The function raised an error, or its process died."""


class TimedOut(Exception):
    """The function was stopped at the time limit."""


def isolated(
    work: Callable[[], Answer],
    seconds: float,
    prepare: Callable[[], object] = lambda: None,
    *,
    own_group: bool = False,
    log: str = os.devnull,
) -> Answer:
    """The result of `work`, run in a child process that prints to the file `log`. Raises `Crashed` or `TimedOut`.

    The `seconds` start once `prepare` has run in the child. With `own_group`, the child leads a process group, so that
    the programs it starts end with it. Where there is no `fork`, both functions run in this process, with no limit.
    """
    if not CAN_FORK:
        try:
            with _printing_to(os.devnull):
                prepare()
            with _printing_to(log):
                return work()
        except Exception as error:
            raise Crashed(in_words(error)) from None
    reader, writer = Pipe(duplex=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about other threads, whose locks the child never takes
        child = os.fork()  # not a `multiprocessing.Process`, which a pool's worker may not start
    if child == 0:
        _serve(writer, prepare, work, seconds, own_group, log)
    writer.close()
    finished = False
    try:
        for limit in (_LONGEST_PREPARATION, seconds):
            if not reader.poll(limit if limit < _LONGEST_WAIT else None):
                raise TimedOut
            answer = reader.recv()
            if isinstance(answer, Crashed):
                raise answer
        finished = True
        return answer
    except (EOFError, OSError):
        pass
    finally:
        code = _end(child, reader, gently=own_group and not finished)
    raise Crashed(cause_of_exit(code))


def _serve(
    writer: Connection,
    prepare: Callable[[], object],
    work: Callable[[], object],
    seconds: float,
    own_group: bool,
    log: str,
) -> NoReturn:
    try:
        if own_group:
            os.setpgid(0, 0)
        signal.signal(signal.SIGTERM, unwind if own_group else signal.SIG_DFL)
        if seconds < _LONGEST_WAIT:  # in case the parent dies first
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(int(2 * _LONGEST_PREPARATION + seconds))
        faulthandler.disable()
        with _printing_to(os.devnull, from_c=True):
            prepare()
        with _printing_to(log, from_c=True):
            writer.send(None)
            answer = work()
        writer.send(answer)
    except BaseException as error:
        writer.send(Crashed(in_words(error)))
    finally:
        os._exit(0)  # never return into the parent's code


@contextmanager
def _printing_to(path: str, from_c: bool = False) -> Iterator[None]:
    """`from_c` also takes in what compiled code prints, and is not undone."""
    with open(path, "w", 1, "utf-8", "replace") as file, redirect_stdout(file), redirect_stderr(file):
        for descriptor in (1, 2) if from_c else ():
            os.dup2(file.fileno(), descriptor)
        try:
            yield
        finally:
            if from_c:  # the child ends without emptying C's buffers
                ctypes.CDLL(None).fflush(None)


def unwind(*_: object) -> NoReturn:
    """A handler for SIGTERM that lets `finally` blocks run."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit("stopped by a signal")


def _end(child: int, reader: Connection, gently: bool) -> int:
    """Kill the child, and its process group if it leads one. Returns its exit code."""
    if gently:
        with suppress(OSError):
            os.kill(child, signal.SIGTERM)
            reader.poll(_GRACE)
    for kill in (os.killpg, os.kill):
        with suppress(OSError):
            kill(child, signal.SIGKILL)
    reader.close()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def cause_of_exit(code: int) -> str:
    """A process's exit code in words; a negative code is a signal."""
    if code < 0:
        return f"the process ended by signal {-code} ({signal.strsignal(-code)})"
    return f"the process ended with code {code}"


def in_words(error: BaseException) -> str:
    """An error's type and message, as the last line of its traceback gives them."""
    return f"{type(error).__name__}: {error}"
