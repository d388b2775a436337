import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context

import pytest

from perishopt import InstanceError, parallel
from perishopt.parallel import executors, workers
from perishopt.parallel.executors import WorkerError

posix_only = pytest.mark.skipif(os.name != "posix", reason="uses process groups")


def pid_of():
    return lambda task: os.getpid()


def dying_once(marker):
    def square(task):
        if task == 3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return task * task

    return square


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return bool(state) and not state.startswith("Z")


def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.05)
    return False


def test_own_workers_keep_order_and_live_from_map_to_map():
    with workers(jobs=2) as pool:
        assert pool.size == 2
        assert pool.map(lambda n: n * n, range(300)) == [n * n for n in range(300)]
        pids = {pid for _ in range(3) for pid in pool.map(pid_of(), range(20))}
        assert pool.map(abs, []) == []
        with pytest.raises(ZeroDivisionError):
            pool.map(lambda n: 1 / n, [1, 0])
    assert len(pids) <= 2 and os.getpid() not in pids
    assert not any(map(is_running, pids))


@pytest.mark.parametrize(("jobs", "tasks"), [(1, 50), (None, 50), (2, 1)])
def test_one_job_or_little_work_stays_in_this_process(jobs, tasks):
    with workers(jobs=jobs) as pool:
        assert set(pool.map(pid_of(), range(tasks))) == {os.getpid()}


def test_enough_work_moves_to_all_cores(monkeypatch):
    monkeypatch.setattr(executors, "cores", lambda: 2)
    monkeypatch.setattr(parallel, "WORTHWHILE_SECONDS", 0.0)
    with workers() as pool:
        tasks, pids = zip(*pool.map(lambda n: (n, os.getpid()), range(10)), strict=True)
    assert tasks == tuple(range(10))
    assert pids[0] == os.getpid() and os.getpid() not in pids[1:]


def test_the_work_of_a_dead_worker_is_redone(tmp_path):
    with workers(jobs=2) as pool:
        assert pool.map(dying_once(tmp_path / "died"), range(8)) == [n * n for n in range(8)]
    assert (tmp_path / "died").exists()


def test_a_task_that_always_kills_its_worker_is_an_error(monkeypatch):
    monkeypatch.setattr(parallel, "MOST_RESTARTS", 1)
    with workers(jobs=2) as pool, pytest.raises(WorkerError, match="worker process died"):
        pool.map(os._exit, [1, 1])


def test_a_borrowed_executor_is_left_running_and_threads_need_no_pickling():
    lock = threading.Lock()
    with ThreadPoolExecutor(3) as executor:
        with workers(executor) as pool:
            assert pool.size == 3
            assert pool.map(lambda n: (n, lock), range(5)) == [(n, lock) for n in range(5)]
        assert executor.submit(abs, -1).result() == 1


def test_a_borrowed_process_pool_takes_closures_and_reports_its_death():
    lock = threading.Lock()
    with ProcessPoolExecutor(1, get_context("spawn")) as executor, workers(executor) as pool:
        assert pool.map(lambda n: n + 1, range(5)) == [1, 2, 3, 4, 5]
        with pytest.raises(InstanceError, match="cannot be sent to other processes"):
            pool.map(lambda n: lock, range(2))
        with pytest.raises(WorkerError, match="worker process died"):
            pool.map(os._exit, [1, 1])


@pytest.mark.parametrize(
    "options",
    [{"jobs": 0}, {"jobs": -1}, {"jobs": 1.5}, {"jobs": True}, {"jobs": 10**6}, {"executor": 4}, {"scheduler": ""}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InstanceError, match=f"^{next(iter(options))}: must be"), workers(**options):
        pass


def test_the_progress_bar_goes_to_a_terminal_on_stderr_only(capsys, monkeypatch):
    with workers(jobs=1) as pool:
        pool.map(abs, range(3), progress="[red]Items")
        assert capsys.readouterr() == ("", "")
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        monkeypatch.setenv("TERM", "xterm")
        pool.map(abs, range(3), progress="[red]Items")
    out, err = capsys.readouterr()
    assert out == "" and "[red]Items" in err and "3/3" in err


OWN_LAWS = """
import json
import perishopt
from perishopt.instances.laws import WeibullDecay
from perishopt.parallel import workers

TWO = 2

class Rising(perishopt.DecayLaw):
    kind: str = "rising"
    slope: float

    def cumulative(self, t, math):
        return self.slope * t**2 / TWO

class Doubled(WeibullDecay):
    kind: str = "doubled"

    def cumulative(self, t, math):
        return 2 * super().cumulative(t, math)

laws = [
    {"kind": "rising", "slope": 0.6},
    {"kind": "doubled", "scale": 0.15, "shape": 2},
    {"kind": "weibull", "scale": 0.3, "shape": 2},
]
plain = perishopt.load("eoq").to_dict()
instances = [perishopt.load(plain | {"decay": law}) for law in laws]
method = Rising.cumulative
with workers(jobs=2) as pool:
    results = pool.map(lambda instance: perishopt.solve(instance.with_values({"costs.decay": 5})), instances)
assert type(results[0].instance.decay) is Rising and Rising.cumulative is method
print(json.dumps([result.objective for result in results]))
"""


@pytest.mark.slow
def test_a_script_without_a_guard_solves_with_its_own_laws(tmp_path):
    (tmp_path / "script.py").write_text(OWN_LAWS)
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (run.returncode, run.stderr) == (0, "")
    rising, doubled, built_in = json.loads(run.stdout)  # three ways to write one hazard
    assert rising == pytest.approx(built_in, rel=1e-6) and doubled == pytest.approx(built_in, rel=1e-6)


ENDLESS = """
import os, pathlib, signal, sys, time
from perishopt.parallel import workers

def hang(task):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(3600)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with workers(jobs=2) as pool:
        pool.map(hang, range(100))
except KeyboardInterrupt:
    sys.exit(130)
"""


@posix_only
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_no_worker_outlives_its_parent(tmp_path, ending):
    """Run with -c, the code has no file, as in a notebook."""
    arguments = [sys.executable, "-c", ENDLESS]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True) as parent:
        try:
            assert eventually(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
            if ending == "ctrl-c":
                os.killpg(parent.pid, signal.SIGINT)
                assert (parent.communicate(timeout=60)[1], parent.returncode) == (b"", 130)
        finally:
            parent.kill()
        assert eventually(lambda: not any(is_running(path.stem) for path in tmp_path.glob("*.pid")))


@pytest.fixture(scope="module")
def cluster(needs):
    needs(find_spec("distributed"), "Dask")
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster:
        yield cluster


@pytest.mark.slow
def test_dask_survives_the_loss_of_a_worker(cluster, tmp_path):
    with workers(scheduler=cluster.scheduler_address) as pool:
        assert pool.size == 2
        assert pool.map(dying_once(tmp_path / "died"), range(40)) == [n * n for n in range(40)]
    assert (tmp_path / "died").exists()


def test_a_dask_client_is_an_executor_and_stays_open(cluster):
    from distributed import Client

    with Client(cluster, set_as_default=False) as client:
        for executor in (client, client.get_executor()):
            with workers(executor) as pool:
                assert os.getpid() not in pool.map(pid_of(), range(4))
        assert client.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_the_plan_on_a_cluster_is_the_plan_in_one_process(cluster, command):
    cluster.scale(1)  # each worker would spend seconds on imports
    assert eventually(lambda: len(cluster.scheduler.workers) == 1)
    plan = ("plan", "three-items", "--capacity", 25, "--json")
    remote, local = command(*plan, "--scheduler", cluster.scheduler_address), command(*plan, "--jobs", 1)
    assert (remote.code, local.code) == (0, 0)
    assert json.loads(remote.out)["objective"] == pytest.approx(json.loads(local.out)["objective"], rel=1e-12)


def test_a_cluster_without_workers_or_scheduler_is_an_error(needs, monkeypatch):
    needs(find_spec("distributed"), "Dask")
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=0, silence_logs=50, **loopback) as empty:
        with workers(scheduler=empty.scheduler_address) as pool, monkeypatch.context() as patch:
            patch.setattr(executors, "SECONDS_WITHOUT_WORKERS", 0.0)
            with pytest.raises(WorkerError, match="no workers"):
                pool.map(abs, range(3))
        closing = threading.Timer(0.3, empty.close)
        with workers(scheduler=empty.scheduler_address) as pool, pytest.raises(WorkerError, match=r"lost|cancelled"):
            closing.start()
            pool.map(abs, range(3))
        closing.join()  # a cluster cannot be closed from two threads at once


def test_an_address_without_a_scheduler_is_an_error(needs, monkeypatch, command):
    needs(find_spec("distributed"), "Dask")
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # holds the port, and does not listen
        run = command("plan", "three-items", "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert run.code == 2 and "no Dask scheduler answers" in run.err


@pytest.mark.parametrize("protocol", ["tls", "wss"])
def test_an_encrypted_address_without_credentials_says_where_they_go(protocol, needs, monkeypatch, command):
    needs(find_spec("distributed"), "Dask")
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        run = command("plan", "three-items", "--scheduler", f"{protocol}://127.0.0.1:{ours.getsockname()[1]}")
    assert (run.code, run.out) == (2, "")
    assert "distributed.comm.tls.ca-file" in run.err and len(run.err.splitlines()) == 1


def test_a_worker_passes_on_what_python_prints_and_not_what_c_does(capfd):
    with workers(jobs=2) as pool:
        pool.map(lambda n: (os.write(1, b"solver's log\n"), print("mine", flush=True)), range(2))
    assert capfd.readouterr().out.split() == ["mine", "mine"]
