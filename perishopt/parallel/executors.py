"""Where tasks run: on worker processes of our own, on the user's executor, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, TypeVar

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.stdout import protect_stdout

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")

CONNECT_SECONDS = 10.0
# Long enough for Dask to restart a worker that died.
SECONDS_WITHOUT_WORKERS = 30.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ADDRESS_ADVICE = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
_TLS_ADVICE = (
    "An encrypted connection needs credentials: set distributed.comm.tls.ca-file, distributed.comm.tls.client.cert "
    "and distributed.comm.tls.client.key in Dask's configuration."
)


class WorkerError(InstanceError):
    """The workers cannot be reached, or were lost for good. The message says what to try."""


def cores() -> int:
    """The cores that this process may use, under any affinity mask or container quota."""
    from loky import cpu_count

    return int(cpu_count())


class Workers:
    """An executor and the care of its workers. As it stands, it serves the user's own, which it never shuts down."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    @property
    def size(self) -> int:
        return getattr(self.executor, "_max_workers", None) or cores()

    def check(self) -> None:
        """Raise `WorkerError` if waiting for results is hopeless."""

    def cancel(self, futures: Iterable[Future[Outcome]]) -> None:
        for future in futures:
            future.cancel()

    def restart(self) -> bool:
        """Replace workers that died, if that is ours to do."""
        return False

    def close(self) -> None:
        """Release what we started."""


class Processes(Workers):
    """Worker processes of our own. Loky's do not import the user's script, so it needs no `__main__` guard."""

    def __init__(self, size: int) -> None:
        from loky import ProcessPoolExecutor

        self._start = lambda: ProcessPoolExecutor(size, initializer=_set_up, initargs=(os.getpid(),), env=_ONE_THREAD)
        super().__init__(self._start())

    def cancel(self, futures: Iterable[Future[Outcome]]) -> None:
        if any(not future.done() for future in futures):
            self.restart()  # the only way to stop a running task; the new workers start when first needed

    def restart(self) -> bool:
        self.close()
        self.executor = self._start()
        return True

    def close(self) -> None:
        feeder = getattr(getattr(self.executor, "_call_queue", None), "_thread", None)
        self.executor.shutdown(wait=True, kill_workers=True)  # type: ignore[call-arg]
        if feeder is not None:  # cut short by the end of the program, loky's thread would warn of a leaked lock
            feeder.join(timeout=0.5)


def _set_up(parent: int) -> None:
    """Prepare a worker process. It leaves Ctrl-C to the parent, and ends with the parent, however that ends."""
    protect_stdout()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # on Windows a launcher can stand between the two, and the number never changes
        # Pyomo makes a lock on import. Only under this method does a killed worker leave no semaphore behind.
        multiprocessing.set_start_method("fork", force=True)
        threading.Thread(target=watch, daemon=True).start()


class Cluster(Workers):
    """A Dask cluster. Its scheduler hands the tasks of a lost worker to another."""

    def __init__(self, client: "Client", executor: Executor | None = None, *, ours: bool = False) -> None:
        super().__init__(executor or client.get_executor(pure=False))
        self._client, self._ours = client, ours
        self._empty_since: float | None = None

    @property
    def size(self) -> int:
        return max(1, self._count())

    def _count(self) -> int:
        try:
            if self._client.status == "running":
                return len(self._client.nthreads())
        except OSError:
            pass
        raise WorkerError("The connection to the Dask scheduler was lost. Check the cluster, and run again.")

    def check(self) -> None:
        if self._count():
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
        elif self._ours and time.monotonic() - self._empty_since > SECONDS_WITHOUT_WORKERS:
            # The user's own client may be waiting for a batch queue to grant workers.
            raise WorkerError(
                f"The Dask cluster has had no workers for {SECONDS_WITHOUT_WORKERS:g} seconds. "
                "Start some with `dask worker ADDRESS`, and run again."
            )

    def close(self) -> None:
        if self._ours:
            self._client.close()


def wrap(executor: "Executor | Client") -> Workers:
    """The workers of an executor or Dask client that the user gave."""
    if hasattr(executor, "get_executor"):  # a Dask client
        return Cluster(executor)
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise InstanceError(f"executor: must be a concurrent.futures executor, not {brief(executor)}.")
    client = getattr(executor, "_client", None)
    return Cluster(client, executor) if hasattr(client, "nthreads") else Workers(executor)


def connect(address: str) -> Cluster:
    """The Dask cluster whose scheduler is at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise WorkerError("scheduler: needs Dask. Install it with `pip install '.[dask]'`.") from None
    try:
        return Cluster(Client(address, timeout=CONNECT_SECONDS, set_as_default=False), ours=True)
    except Exception as error:  # each of Dask's protocols fails with errors of its own
        advice = _TLS_ADVICE if address.strip().lower().startswith(("tls://", "wss://")) else _ADDRESS_ADVICE
        cause = " ".join(str(error).split())[:200]
        raise WorkerError(f"scheduler: no Dask scheduler answers at {brief(address)} ({cause}). {advice}") from None
