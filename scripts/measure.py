"""Timing and memory, for the benchmarks."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

#: Long enough for the last contestant's threads to stop spinning. OpenBLAS's take the longest.
REST_SECONDS = 0.15
SHORT_SECONDS = 0.5


def timed(call: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def interleaved(
    calls: dict[str, Callable[[], object]], rounds: int = 15, patience: float = 3.0, burst: int = 1
) -> dict[str, tuple[float, object]]:
    """Each call's median time and its result. The calls take turns, and each sits out once it has used `patience`.

    A short call runs once to wake its threads, and its turn is the median of `burst` more runs.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    results, spent = {}, dict.fromkeys(calls, 0.0)
    for _ in range(rounds):
        for name, call in calls.items():
            if spent[name] < patience:
                time.sleep(REST_SECONDS)
                first, results[name] = timed(call)
                seconds = [timed(call)[0] for _ in range(burst)] if first < SHORT_SECONDS else [first]
                times[name].append(statistics.median(seconds))
                spent[name] += sum(seconds)
    return {name: (statistics.median(times[name]), results[name]) for name in calls}


def run_command(*arguments: str) -> tuple[float, int]:
    """The seconds that Python takes with these arguments, and its peak memory beyond mapped files, in bytes (Linux)."""
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None:
            lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
            peak = max([peak, *(1024 * int(line.split()[1]) for line in lines if line.startswith("RssAnon"))])
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"python {' '.join(arguments)} failed: run it to see why.")
    return time.perf_counter() - began, peak
