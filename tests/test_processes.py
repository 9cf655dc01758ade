"""Kills, signals and several processes. Ranks meet on loopback only."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import unfold
from helpers import TINY_KEYS, same_weights

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="POSIX signals, and Linux's name for loopback")
UNFOLD = str(Path(sys.executable).with_name("unfold"))
TRAIN = f"train {TINY_KEYS} evaluation.enabled=false"
STEPS = 430
# Forks a fresh run for each line of its input. One run beforehand spares each the imports, and none draws.
FORK_SERVER = f"""
import contextlib, os, sys, unfold.cli, unfold.training.rivals
unfold.training.rivals.Rivals._draw = lambda *_: None
with contextlib.redirect_stdout(None):
    unfold.cli.main("{TRAIN} trainer.max_steps=1 out=first".split())
for line in sys.stdin:
    if (child := os.fork()) == 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        os._exit(unfold.cli.main(line.split()))
    print(child, flush=True)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def wait_for(condition, pause=0.002):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


def saved_step(folder):
    path = folder / "last.ckpt"
    return torch.load(path, weights_only=True)["global_step"] if path.exists() else 0


def test_twenty_kills_resume_to_the_same_weights(cli):
    line, chance = f"{TRAIN} trainer.max_steps={STEPS}", random.Random(0)
    assert cli(f"{line} out=unbroken").code == 0
    folder, steps = Path("broken"), [0]
    with subprocess.Popen([sys.executable, "-c", FORK_SERVER], stdin=-1, stdout=-1, text=True, bufsize=1) as server:
        for kill in range(20):
            events = set(folder.glob("tensorboard/events*"))
            print(f"train resume={folder}" if kill else f"{line} out={folder}", file=server.stdin)
            child = int(server.stdout.readline())
            if kill % 4 == 0:  # while it sets up
                wait_for((folder / "config.yaml").exists)
            else:
                wait_for(lambda: set(folder.glob("tensorboard/events*")) - events)  # noqa: B023
            if kill % 4 == 1:  # on a busy machine, every kill could otherwise come before the next checkpoint
                wait_for(lambda: saved_step(folder) >= min(steps[-1] + 1, STEPS), pause=0.05)  # noqa: B023
            time.sleep(chance.uniform(0, 0.35) if kill % 4 else chance.uniform(0, 0.1))
            if Path(f"/proc/{child}").exists():
                os.kill(child, signal.SIGKILL)
            assert int(server.stdout.readline()) in (-signal.SIGKILL, 0)
            folder = folder.rename(f"moved_{kill}")
            steps.append(saved_step(folder))
        server.stdin.close()
    assert cli(f"train resume={folder}").code == 0
    assert steps == sorted(steps) and len(set(steps)) > 3 and same_weights(folder, "unbroken")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_exits_non_zero_and_says_how_to_resume(number):
    with subprocess.Popen([UNFOLD, *TRAIN.split(), "trainer.max_steps=100000", "out=run"], stderr=-1, text=True) as run:
        try:
            wait_for(Path("run/last.ckpt").exists)
            run.send_signal(number)
            message = run.communicate(timeout=60)[1]
        finally:
            run.kill()
    assert run.returncode == 128 + number
    assert "unfold train resume=run" in message and "Traceback" not in message


def test_two_processes_from_the_command_and_under_torchrun(cli):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    line = f"train {TINY_KEYS} trainer.max_steps=60 evaluation.robustness=false evaluation.budget=8"
    ddp = [*line.split(), "trainer.devices=2", "trainer.strategy=ddp", "trainer.accelerator=cpu"]
    torchrun = f"-m torch.distributed.run --nproc-per-node=2 --master-addr=127.0.0.1 --master-port={port} -m unfold"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    for command in ([UNFOLD, *ddp], [sys.executable, *torchrun.split(), *ddp, "out=launched"]):
        result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200, check=False)
        assert result.returncode == 0 and result.stdout.count("Report:") == 1, result.stderr
    (folder,) = Path("runs").iterdir()
    assert len(list(Path().rglob("report.json"))) == 2 and same_weights(folder, "launched")
    assert cli(f"{line} evaluation.enabled=false out=alone").code == 0
    assert not same_weights(folder, "alone")
    together, alone = (unfold.load(run).provenance["validation_nmse_db"] for run in (folder, "alone"))
    assert together < alone + 1
