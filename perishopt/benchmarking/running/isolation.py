"""Call a function in a forked copy of this process, so that its crash or hang costs nothing else."""

import contextlib
import os
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

CAN_FORK = hasattr(os, "fork")
_GRACE = 0.5  # seconds for a stopped child to end a solver that it has started in a session of its own
_LONGEST_PREPARATION = 60.0


class Crashed(Exception):
    """The function raised an error, or its process died."""


class TimedOut(Exception):
    """The function was stopped at the time limit."""


def isolated(work: Callable[[], Any], seconds: float, prepare: Callable[[], object] = lambda: None) -> Any:
    """What `work` returns. The `seconds` start once `prepare` has run in the child.

    Without `fork`, both run in this process, and it is up to its parent to stop it.
    """
    if not CAN_FORK:
        try:
            prepare()
            return work()
        except Exception as error:
            raise Crashed(in_words(error)) from None
    reader, writer = Pipe(duplex=False)
    child = os.fork()
    if child == 0:
        _serve(writer, prepare, work, seconds)
    writer.close()
    finished, answer = False, None
    try:
        for limit in (_LONGEST_PREPARATION, seconds):
            if not reader.poll(limit):
                raise TimedOut
            answer = reader.recv()
            if isinstance(answer, Crashed):
                raise answer
        finished = True
        return answer
    except (EOFError, OSError):
        pass
    finally:
        status = _end(child, reader, gently=not finished)
    raise Crashed(cause_of_exit(status))


def _serve(writer: Any, prepare: Callable[[], object], work: Callable[[], Any], seconds: float) -> NoReturn:
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGTERM, unwind)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(int(2 * _LONGEST_PREPARATION + seconds))  # in case the parent dies first
        prepare()
        writer.send(None)
        writer.send(work())
    except BaseException as error:
        writer.send(Crashed(in_words(error)))
    finally:
        os._exit(0)  # never return into the parent's code


def unwind(*_: object) -> NoReturn:
    """A handler for SIGTERM that lets `finally` blocks run."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit("stopped by a signal")


def _end(child: int, reader: Connection, gently: bool) -> int:
    """Leave nothing of the child or its process group. Returns its exit code."""
    if gently:
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGTERM)
            reader.poll(_GRACE)
    for kill in (os.killpg, os.kill):
        with contextlib.suppress(OSError):
            kill(child, signal.SIGKILL)
    reader.close()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def cause_of_exit(code: int) -> str:
    if code < 0:
        return f"the process ended by signal {-code} ({signal.strsignal(-code)})"
    return f"the process ended with code {code}"


def in_words(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
