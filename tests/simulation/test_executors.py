import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from pandas.testing import assert_frame_equal

import dcto_torch as dt
from dcto_torch.simulation.running import Runner

VARIABLES = {"a": (0, 1), "b": (2, 3)}
forks = pytest.mark.skipif(sys.platform != "linux", reason="workers find this module by forking")


def portable_model():
    # A local function is sent by value, so workers need not import this module.
    def model(a, b):
        return {"ratio": a / b, "root": (a - 0.2) ** 0.5 if a > 0.2 else 1 / 0}

    return model


def dies_once(marker, a, b):
    if a == 0.5 and not marker.exists():
        marker.touch()
        os._exit(1)
    return a / b


def test_threads_that_finish_out_of_order_give_the_serial_table():
    def model(a, b):
        time.sleep(0.05 * a)
        return a / b

    with ThreadPoolExecutor(4) as pool:
        assert_frame_equal(dt.simulate(model, VARIABLES, 8, pool), dt.simulate(model, VARIABLES, 8))


def test_stopping_early_cancels_the_runs_that_have_not_started():
    calls = []
    with ThreadPoolExecutor(1) as pool:
        runner = Runner(lambda a: calls.append(a) or time.sleep(0.05), ["a"], pool)
        results = runner.run({run: [run] for run in range(500)})
        next(results)
        results.close()
    assert len(calls) < 500


@forks
def test_a_broken_process_pool_keeps_what_finished_and_a_new_one_makes_the_rest(tmp_path):
    model, journal = partial(dies_once, tmp_path / "died"), tmp_path / "runs.jsonl"
    new_pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("fork"))
    with new_pool() as pool, pytest.warns(UserWarning, match="executor broke"):
        broken = dt.simulate(model, VARIABLES, 7, pool, journal)
    assert 0 < broken.y.notna().sum() < 7
    with new_pool() as pool:
        assert_frame_equal(dt.simulate(model, VARIABLES, 7, pool, journal), dt.simulate(model, VARIABLES, 7))


def test_a_function_that_a_process_pool_cannot_take_is_refused_at_once():
    with ProcessPoolExecutor(1) as pool, pytest.raises(dt.InputError, match="top level of a module"):
        dt.simulate(lambda a, b: a, VARIABLES, 3, pool)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_a_dask_cluster_gives_the_serial_table(client):
    model = portable_model()
    serial = dt.simulate(model, VARIABLES, 8)
    assert serial.root.isna().sum() == 2
    assert_frame_equal(dt.simulate(model, VARIABLES, 8, client), serial, check_exact=True)
    assert_frame_equal(dt.simulate(model, VARIABLES, 8, client.get_executor(), timeout=60), serial)


@pytest.mark.slow
def test_nothing_is_lost_when_a_dask_worker_is_killed(client, tmp_path):
    marker = tmp_path / "died"

    def model(a, b):
        if a == 0.5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return a / b

    runs = dt.simulate(model, VARIABLES, 9, client, tmp_path / "runs.jsonl")
    assert marker.exists()
    assert_frame_equal(runs, dt.simulate(model, VARIABLES, 9), check_exact=True)


@pytest.mark.slow
def test_submitit_gives_the_serial_table(tmp_path):
    executor = pytest.importorskip("submitit").LocalExecutor(tmp_path)
    executor.update_parameters(timeout_min=5)
    model = portable_model()
    assert_frame_equal(dt.simulate(model, VARIABLES, 3, executor), dt.simulate(model, VARIABLES, 3))


def test_dask_does_not_merge_replicates(client):
    def noisy(a):
        return int.from_bytes(os.urandom(6))

    for executor in (client, client.get_executor()):
        assert dt.simulate(noisy, {"a": dt.Choice([1, 2])}, 8, executor)["y"].nunique() == 8


def test_a_program_runs_on_dask(client):
    program = dt.Program([sys.executable, "-S", "-c", "print({a} / {b})"])
    assert_frame_equal(
        dt.simulate(program, VARIABLES, 4, client, timeout=60), dt.simulate(program, VARIABLES, 4)
    )


@pytest.mark.slow
@forks
def test_a_preempted_submitit_job_is_made_again(tmp_path):
    executor, marker = pytest.importorskip("submitit").LocalExecutor(tmp_path), tmp_path / "preempted"

    def model(a, b):
        if not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGUSR2)
            time.sleep(60)
        return a / b

    assert dt.simulate(model, VARIABLES, 1, executor, tmp_path / "runs.jsonl")["failure"].tolist() == [""]
    assert executor.parameters == {}


@forks
def test_slurm_gets_one_array_with_time_enough(tmp_path, monkeypatch):
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(f'#!/bin/sh\ncat "$1" >> {tmp_path}/scripts\nexit 1')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    executor = pytest.importorskip("submitit").AutoExecutor(tmp_path / "jobs", "slurm")
    with pytest.raises(dt.InputError, match="executor broke"):
        dt.simulate(portable_model(), VARIABLES, 6, executor)
    scripts = (tmp_path / "scripts").read_text()
    assert scripts.count("--array=0-5") == scripts.count("--time=240") == 1


SEVERAL_THREADS = """
import ctypes, multiprocessing, sys, torch, dcto_torch as dt
from concurrent.futures import ProcessPoolExecutor

def model(d, k):
    torch.ones(200_000).sum()
    return {"y": k * d, "z": 1 / d}

def threaded(a):
    return a + library.threads()

library = ctypes.CDLL(sys.argv[1])
assert torch.get_num_threads() == library.threads() == 2
print(dt.simulate(threaded, {"a": (0, 1)}, 1, timeout=10)["y"].item(), flush=True)
problem = dt.Problem(design={"d": (1, 2)}, calibration={"k": (1, 3)}, outputs=["y", "z"], simulator=model,
    measurements={"d": [1, 1.5, 2], "y": [2.1, 2.9, 4]}, noise_sd=0.1, discrepancy=False)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(dt.simulate(threaded, {"a": (0, 1)}, 1, pool)["y"].item(), flush=True)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    pool.submit(int).result()
    fit = dt.calibrate(problem, "map", resamples=2, executor=pool, seed=0)
    print(len(dt.pareto(fit, {"y": dt.Minimize()}, {"z": [0.7]}, executor=pool, seed=0).table))
"""


@pytest.mark.slow
@forks
@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc, to build a simulator that uses OpenMP")
def test_a_fork_after_several_threads_were_used_does_not_hang(tmp_path):
    source = "int threads(void) { int n = 0;\n#pragma omp parallel reduction(+:n)\nn += 1;\nreturn n; }"
    build = ["gcc", "-fopenmp", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "omp.so"]
    subprocess.run(build, input=source, text=True, check=True)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), "2") | {"OMP_WAIT_POLICY": "passive"}
    command = [sys.executable, "-c", SEVERAL_THREADS, tmp_path / "omp.so"]
    done = subprocess.run(command, env=os.environ | threads, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    assert [float(each) >= 1 for each in done.stdout.split()] == [True] * 3


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals one thread")
def test_a_signal_that_a_worker_thread_takes_still_ends_the_wait():
    ended, was_ended = threading.Event(), []

    def waiting(x):
        # By now the main thread waits for the runs, and the signal does not wake it.
        time.sleep(0.5)
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        was_ended.append(ended.wait(20))
        return x

    def interrupt(*_):
        ended.set()
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGUSR1, interrupt)
    try:
        with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
            dt.simulate(waiting, {"x": (0, 1)}, 1, executor=pool)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert was_ended == [True]
