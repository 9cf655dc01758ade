"""What an application adds to a source of data: a way from a user's measurements to a reconstruction."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.source import Samples, Source
from unfold.datasets.synthetic import add_noise
from unfold.errors import InputError, is_number
from unfold.io.files import read_array
from unfold.io.images import is_image_file, write_picture
from unfold.io.layout import as_rows
from unfold.io.writers import write_rows
from unfold.problems import Mask, Operator, Problem
from unfold.problems.targets import TRUTH
from unfold.tensors import as_tensor, to_single

#: From a batch of signals to their codes. None stands for the naive reconstruction.
Encoder = Callable[[Tensor], Tensor] | None


class Scene(NamedTuple):
    name: str
    truth: np.ndarray
    measurement: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Application(Source):
    """A subclass gives `problem` and `truths`. `sensing` measures each truth, with noise at any `snr_db` field."""

    gives_images: ClassVar[bool] = True
    naive_name: ClassVar[str] = "adjoint"

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        raise NotImplementedError

    def sensing(self, problem: Problem) -> Operator:
        """The operator from the truth to clean measurements."""
        return problem.loss.sensing(problem.operator)

    def sampled(self, problem: Problem) -> Tensor | None:
        """Which entries of a signal are measured, if not all."""
        sensing = self.sensing(problem)
        return sensing.mask != 0 if isinstance(sensing, Mask) else None

    def measure(self, problem: Problem, truth: Tensor, rng: np.random.Generator) -> Tensor:
        snr_db = getattr(self, "snr_db", None)
        if snr_db is not None and not is_number(snr_db):
            raise InputError(f"data.snr_db is {snr_db!r}: give a number in dB, or null for no noise.")
        return add_noise(rng, self.sensing(problem).like(truth)(truth), snr_db, self.sampled(problem))

    def signals(self, measurements: Tensor) -> Tensor:
        """What the problem takes for its b."""
        return measurements

    def naive(self, problem: Problem, b: Tensor) -> Tensor:
        return self.sensing(problem).like(b).adjoint(b)

    def samples(self, problem: Problem, split: str) -> Samples:
        measured = self.measured(problem, split)
        return Samples(self.signals(measured.b), measured.truth)

    def measured(self, problem: Problem, split: str) -> Samples:
        rng = self.rng(split)
        truth = to_single(self.truths(problem, split, rng, self.count(split)))
        return Samples(self.measure(problem, truth, rng), truth)

    def scenes(self, problem: Problem) -> list[Scene]:
        """Examples from the test split, for the report."""
        test = self.measured(problem, "test")[:2]
        pairs = zip(TRUTH.reference(test).numpy(), test.b.numpy(), strict=True)
        return [Scene(f"test {index}", truth, b) for index, (truth, b) in enumerate(pairs, 1)]

    def estimate(self, problem: Problem, measurements: Tensor, encode: Encoder) -> Tensor:
        """A batch of measurements, taken to the truth's space."""
        b = self.signals(measurements)
        if encode is None:
            return self.naive(problem, b)
        x = encode(b)
        readout = self.readout(problem)
        return x if readout is None else readout.like(x)(x)

    def reconstruct(self, problem: Problem, measurement: np.ndarray, encode: Encoder) -> np.ndarray:
        return self.estimate(problem, to_single(measurement)[None], encode)[0].numpy()

    def restore(self, problem: Problem, measurements: np.ndarray, encode: Encoder, name: str) -> np.ndarray:
        """The reconstruction of a user's measurement, or of several."""
        rows = as_rows(measurements, problem.signal_shape, "rows", name)
        sampled = self.sampled(problem)
        if sampled is not None:  # NaN is a common way to write "not measured"
            rows = np.where(np.isnan(rows) & ~sampled.numpy(), 0, rows)
        b = to_single(as_tensor(rows, name))
        if sampled is not None and (b * ~sampled).any():
            raise InputError(f"{name} has values outside the network's mask: train with its own, as data.mask=FILE.")
        if b.is_complex() and not problem.operator.is_complex:
            raise InputError(f"{name} is complex, but this network's measurements are real: check the file.")
        result = self.estimate(problem, b.to(torch.complex64) if problem.operator.is_complex else b, encode).numpy()
        return result[0] if measurements.shape == problem.signal_shape else result

    def convert(self, problem: Problem, source: str, output: Path, encode: Encoder) -> None:
        """`restore`, from a file into a file."""
        result = self.restore(problem, read_array(source), encode, source)
        if not is_image_file(output):
            return write_rows(output, [result], result.shape)
        if result.ndim > 2 and len(result) > 1:
            raise InputError(f"{source} holds {len(result)} measurements, and an image holds one: write to .npy.")
        write_picture(output, abs(result.reshape(result.shape[-2:])))
