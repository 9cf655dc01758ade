"""The parts of the benchmark without a peer: the CPU's limits, scaling, memory and start-up."""

import tempfile

import numba
import numpy as np
import torch
from docs_pages import markdown
from measure import interleaved, run_command

import unfold
from unfold.kernels.products import pack
from unfold.kernels.threads import in_slices
from unfold.kernels.vectors import WIDE_BYTES, add_scaled, store, zero_vector

FOURIER_PROBLEM = """
import numpy as np, unfold
from unfold.problems import Fourier, TransformL1, Wavelet
from skimage.data import camera
mask = np.random.default_rng(0).random((256, 256)) < 0.3
b = np.fft.fft2(camera()[::2, ::2] / 255, norm="ortho") * mask
problem = unfold.Problem(Fourier(mask), penalty=TransformL1(Wavelet((256, 256))), lam=0.01)
assert {skip} or unfold.solve(problem, b, "fista_restart", 1e-4).converged
"""


@numba.njit(nogil=True)
def _stream(sums: np.ndarray, panels: np.ndarray, passes: int) -> None:
    """Reads the matrix in order, with one multiply-add for each number: the best that sparse rows could do."""
    for row in range(len(sums)):
        total = zero_vector(sums, WIDE_BYTES)
        for _ in range(passes):
            for at in range(0, panels.size, panels.shape[2]):
                total = add_scaled(total, sums[row, 0], panels, at)
        store(total, sums, row * sums.shape[1])


def signals_for(network: unfold.Network, count: int) -> np.ndarray:
    return unfold.Data(test_size=count).samples(network.problem, "test").b.numpy()


def hardware_table(path: str) -> str:
    network = unfold.load(path)
    (m,), (n,), b = network.problem.signal_shape, network.problem.code_shape, signals_for(network, 10_000)
    with torch.no_grad():
        nonzeros = [(x != 0).sum().item() / 1000 for x in network.iterates(torch.from_numpy(b[:1000]))]
    work = {"L1": len(b) * m * n, "L2": len(b) * (n * sum(nonzeros[:-1]) + m * nonzeros[-1])}
    sums = np.zeros((256, WIDE_BYTES // 4), np.float32)
    heights = {
        "L1": 48,
        "L2": 2**18 // WIDE_BYTES,
    }  # read in order, a matrix that fills a cache would push itself out of it
    matrices = {name: pack(np.ones((height, WIDE_BYTES // 4), np.float32)) for name, height in heights.items()}
    passes = {name: 10**7 // panels.size for name, panels in matrices.items()}
    calls = {
        name: lambda name=name: in_slices(_stream, [sums], [matrices[name], passes[name]], torch.get_num_threads())
        for name in matrices
    }
    times = interleaved({**calls, "kernel": lambda: network.encode(b)}, rounds=25)
    rates = {name: len(sums) * passes[name] * matrices[name].size / times[name][0] for name in matrices}
    seconds, shares = times["kernel"][0], {name: work[name] / rates[name] / times["kernel"][0] for name in matrices}
    return markdown([
        ["", "10⁹ multiply-adds a second", "At that rate, the share of `encode`'s time"],
        ["`lfista.encode`, all of its time counted", f"{sum(work.values()) / seconds / 1e9:.0f}", ""],
        ["Streaming from the L2 cache", f"{rates['L2'] / 1e9:.0f}", f"{shares['L2']:.0%} for the sparse products"],
        ["The same loop on data in L1", f"{rates['L1'] / 1e9:.0f}", f"{shares['L1']:.0%} for the dense product"],
    ])  # fmt: skip


def scaling_table(path: str) -> str:
    network = unfold.load(path)
    b = signals_for(network, 100_000)
    times = interleaved(
        {count: lambda count=count: network.encode(b[:count]) for count in (10_000, 100_000)}, patience=5
    )
    rows = [
        ["", "Measured"],
        *([f"`encode`, {count:,} signals", f"{times[count][0] / count * 1e6:.1f} µs a signal"] for count in times),
    ]
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/small.npy", b[:10])
        np.lib.format.open_memmap(f"{folder}/large.npy", "w+", b.dtype, (10 * len(b), b.shape[1])).reshape(
            10, *b.shape
        )[:] = b
        encode = ("-m", "unfold", "encode", f"checkpoint={path}")
        for suffix in ("npy", "npz"):
            seconds, memory = run_command(*encode, f"input={folder}/large.npy", f"output={folder}/x.{suffix}")
            rows.append(
                [
                    f"`unfold encode`, a million signals to `.{suffix}`",
                    f"{seconds:.0f} s, {memory / 1e9:.2f} GB beyond mapped files",
                ]
            )
        commands = {
            "torch": ("-c", "import torch"),
            "encode": (*encode, f"input={folder}/small.npy", f"output={folder}/y.npy"),
        }
        starts = interleaved({name: lambda name=name: run_command(*commands[name]) for name in commands}, 5, 60)
    rows.append(
        [
            "`unfold encode`, ten signals, warm cache",
            f"{starts['encode'][0] - starts['torch'][0]:.2f} s more than `import torch`",
        ]
    )
    (_, idle), (_, busy) = (run_command("-c", FOURIER_PROBLEM.format(skip=skip)) for skip in (True, False))
    rows.append(["`solve`, 256×256 Fourier with wavelets, float64", f"{(busy - idle) / 1e6:.0f} MB beyond the imports"])
    return markdown(rows)
