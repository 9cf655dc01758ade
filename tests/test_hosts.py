"""unfold as a guest: in workers, under SLURM, in a read-only install, and interrupted."""

import errno
import io
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import dask.array
import joblib
import numpy as np
import pytest
import threadpoolctl
import torch

import unfold
from helpers import TINY_KEYS, same_weights, sparse_problem
from unfold import storage
from unfold.cli import main
from unfold.kernels import threads

TRAIN = f"train {TINY_KEYS} evaluation.enabled=false trainer.max_steps=3"
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and Linux's files")


def both_codes(b, A):
    problem = unfold.Lasso(A, 0.1)
    return np.hstack([unfold.solve(problem, b).x, unfold.Network.named("lfista", problem).encode(b)])


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@linux
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("workers", ["fork", "joblib", "dask"])
def test_workers_give_the_same_codes(rng, two_threads, workers):
    A, b = sparse_problem(rng, 200, 300, 128, 0.05)
    expected = both_codes(b, A)  # starts the threads that a forked child lacks
    halves = [(half, A) for half in np.split(b, 2)]
    if workers == "fork":
        with multiprocessing.get_context("fork").Pool(2) as pool:
            codes = pool.starmap_async(both_codes, halves).get(120)
    elif workers == "joblib":
        codes = joblib.Parallel(2, timeout=120)(joblib.delayed(both_codes)(*half) for half in halves)
    else:
        blocks = dask.array.from_array(b, (32, -1))
        codes = [blocks.map_blocks(both_codes, A=A, chunks=(32, 600), meta=np.empty((0, 0))).compute()]
    np.testing.assert_allclose(np.vstack(codes), expected, atol=1e-5)


@linux
def test_the_process_is_left_as_it_was_found(rng, two_threads):
    def state():
        pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        return pools, os.sched_getaffinity(0), torch.get_num_threads(), signal.getsignal(signal.SIGINT)

    with threadpoolctl.threadpool_limits(2):
        before = state()
        both_codes(*sparse_problem(rng, count=300)[::-1])
        assert state() == before


@linux
@pytest.mark.parametrize("is_after_pause", [False, True])
def test_ctrl_c_stops_all_threads_of_a_kernel(monkeypatch, is_after_pause):
    monkeypatch.setattr(threads._pauses, "is_recent", lambda: is_after_pause)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    caller, meeting = threading.get_ident(), threading.Barrier(2)
    met = set()

    def kernel(rows):
        if threading.get_ident() not in met:
            met.add(threading.get_ident())
            meeting.wait(30)
            if threading.get_ident() != caller:
                signal.raise_signal(signal.SIGINT)
        threading.Event().wait(0.001)
        rows += 1

    rows = np.zeros(10**6)
    with pytest.raises(KeyboardInterrupt):
        threads.in_slices(kernel, [rows], [], 2)
    assert rows.mean() < 0.5


def test_kernels_follow_their_helpers_and_need_no_writable_install():
    package = shutil.copytree(Path(unfold.__file__).parent, "unfold", ignore=shutil.ignore_patterns("__pycache__"))
    kernels = Path(package) / "kernels"
    (kernels / "__pycache__").touch()  # a file where the folder would go stops root too
    (kernels / "helper.py").write_text("import numba\nfactor = numba.njit(lambda: 2)")
    imports = "from unfold.kernels.compiling import compiled\nfrom unfold.kernels.helper import factor\n"
    (kernels / "user.py").write_text(f"{imports}@compiled\ndef run():\n    return factor()")

    def run():
        command = [sys.executable, "-B", "-c", "from unfold.kernels.user import run; print(run())"]
        return subprocess.check_output(command, env=os.environ | {"UNFOLD_CACHE": "cache", "NUMBA_CACHE_DIR": ""})

    assert int(run()) == 2 and list(Path("cache").rglob("*.nbi"))
    (kernels / "helper.py").write_text("import numba\nfactor = numba.njit(lambda: 3)")
    assert int(run()) == 3


def test_under_slurm_a_task_is_a_run_of_its_own(cli, refused, monkeypatch):
    assert cli(f"{TRAIN} out=plain").code == 0
    Path("hpc_ckpt_1.ckpt").write_text("a stranger's")
    for name, value in {"JOB_ID": 7, "JOB_NAME": "x", "NTASKS": 4, "PROCID": 1, "LOCALID": 1, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cli(f"{TRAIN} out=task").code == 0 and same_weights("task", "plain")
    refused(f"{TRAIN} out=plain seed=1", "plain")
    assert same_weights("task", "plain")


@pytest.mark.parametrize(
    ("groups", "limit_file"),
    [("0::/jobs/7/step", "jobs/7/memory.max"), ("4:cpu,memory:/jobs/7", "memory/jobs/memory.limit_in_bytes")],
)
def test_the_memory_limit_is_that_of_an_enclosing_cgroup(monkeypatch, groups, limit_file):
    files = {"/proc/self/cgroup": groups, f"/sys/fs/cgroup/{limit_file}": "400000000"}
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.as_posix(), "max"))
    assert storage.memory_limit() == 1e8


@linux
def test_a_file_system_without_locks_still_trains(cli, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    assert cli(f"{TRAIN} data.seed=41 out=run").code == 0


def test_trainer_options_work_or_are_refused(cli, refused):
    line = f"train {TINY_KEYS} evaluation.enabled=false"
    assert "max_steps: -1" in cli(f"{line} trainer.max_epochs=100 --cfg").out
    assert cli(f"{line} trainer.max_epochs=1 out=run").code == 0
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 50
    refused(f"{TRAIN} trainer.precision=bf16-mixed", "precision")
    refused(f"{TRAIN} trainer.strategy=ddp_spawn trainer.devices=2", "ddp")
    assert cli(f"{TRAIN} -m seed=0,1 --cfg out=sweep").out.count("max_steps: 3") == 2 and not Path("sweep").exists()
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text("# @package _global_\nlam: 0.625")
    assert "lam: 0.625" in cli("train --config-dir mine experiment=own --cfg").out


def test_help_prints_in_a_legacy_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii", write_through=True))
    assert main(["reconstruct", "--help"]) == 0 and b"in uas" in raw.getvalue()


def test_a_model_holds_no_absolute_path_and_its_run_still_evaluates(cli, rng, monkeypatch):
    for name, array in zip("Db", sparse_problem(rng, 12, 24, 100), strict=True):
        np.save(name, array)
    assert cli(f"{TRAIN} data.dictionary=D.npy data.signals=b.npy out=run").code == 0
    assert str(Path.cwd()).encode() not in Path("run/model.safetensors").read_bytes()
    monkeypatch.chdir("run")
    assert cli("evaluate checkpoint=. evaluation.budget=5 evaluation.robustness=false out=again").code == 0


def test_the_target_cache_is_pruned(cli, monkeypatch):
    monkeypatch.setenv("UNFOLD_CACHE", "cache")
    monkeypatch.setenv("UNFOLD_CACHE_GB", "0.00003")
    for seed in range(4):
        assert cli(f"{TRAIN} data.seed={seed} out=run{seed}").code == 0
    assert 0 < sum(path.stat().st_size for path in Path("cache").rglob("*") if path.is_file()) <= 30_000
