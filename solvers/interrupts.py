"""Make Ctrl-C inside a compiled solver an ordinary `KeyboardInterrupt`.

CasADi prints a warning and returns with the exception still set, which Python reports as a `SystemError`.
Uno, SLEQP and cyipopt can take it for a failed evaluation, and carry on.
"""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from types import FrameType


@contextmanager
def keeping_interrupts(quiet: bool = True) -> Iterator[None]:
    """End the block with what the handler of Ctrl-C raised in it, whatever became of that exception.

    With `quiet`, nothing more is printed between Ctrl-C and the end of the block.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    raised: list[BaseException] = []
    silence = ExitStack()

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            for redirect in (redirect_stdout, redirect_stderr) if quiet else ():
                silence.enter_context(redirect(io.StringIO()))
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        silence.close()
        if raised:
            raise raised[0] from None
