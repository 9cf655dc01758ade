"""Crops of photographs behind random operators and noise, a new problem for each batch."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch

from unfold.datasets import degradations
from unfold.datasets.photo_files import photographs
from unfold.datasets.source import Case, Samples, Source, check_range, from_range
from unfold.datasets.synthetic import gaussian
from unfold.errors import InputError, check_choice, check_count
from unfold.io.layout import read_tensor
from unfold.problems import Fourier, Mask, MultiCoilFourier, Operator, Problem
from unfold.problems.restoration import BlockSensing, Blur, Identity, Restoration
from unfold.tensors import per_signal, to_single

#: Each task's range of noise levels, for pixels from 0 to 1, and the share of its problems that have no noise.
NOISE = {
    "denoise": ((3 / 255, 60 / 255), 0.0),
    "deblur": ((0.002, 0.08), 0.0),
    "inpaint": ((0.004, 0.12), 0.45),
    "image_cs": ((0.004, 0.12), 0.5),
    "fourier": ((0.003, 0.12), 0.55),
    "mri": ((0.002, 0.03), 0.0),
    "general": ((0.002, 0.08), 0.2),
}
TASKS = tuple(NOISE)
#: These shares of the general task's problems have an operator of another task, and a plainer scene.
OF_OTHER_TASKS, PLAINER = 0.3, 0.35
#: A denoiser's squared error grows about as this power of the noise level, and is divided by it.
NOISE_EXPONENT = 1.3
#: The side of the crops that are validated and tested on, where the images allow it.
SCORED_SIDE = 128
BLOCK_SIDE = 16


@dataclass(frozen=True, kw_only=True)
class Photographs(Source):
    """`task` is one of TASKS, or a list of them to take turns. The sizes of the splits count problems.

    `images` is a folder, or None for scikit-image's. `held_out` keeps its last images by name from training.
    `kernel`, `mask` and `matrix` are the user's own, in place of random ones. `noise` and `ratio` may be ranges.
    """

    kind: ClassVar[str] = "images"
    varies: ClassVar[bool] = True
    gives_images: ClassVar[bool] = True
    takes_operator: ClassVar[bool] = True
    default_sizes: ClassVar[dict[str, int]] = {"train": 1, "validation": 20, "test": 8}

    images: Any = None
    held_out: int | None = None
    task: Any = "denoise"
    size: int = 48
    noise: Any = None
    ratio: Any = (0.1, 0.5)
    kernel: Any = None
    mask: Any = None
    matrix: Any = None
    _loaded: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("task", "noise", "ratio"):
            if isinstance(getattr(self, key), list):
                object.__setattr__(self, key, tuple(getattr(self, key)))
        for task in self.tasks:
            check_choice("data.task", task, *TASKS)
        check_count("data.size", self.size, least=8)
        check_range("data.ratio", self.ratio, 0, 1, "above 0 and at most 1")
        if self.noise is not None and (self.noise != 0 or "denoise" in self.tasks):
            check_range("data.noise", self.noise, 0, 10, "above 0, for pixels from 0 to 1")
        users = {"kernel": {"deblur"}, "mask": {"inpaint", "fourier", "mri"}, "matrix": {"image_cs"}}
        for key, tasks in users.items():
            if getattr(self, key) is not None and not tasks & set(self.tasks):
                raise InputError(f"data.{key} is not used by this task: set data.task={' or '.join(sorted(tasks))}.")

    @property
    def tasks(self) -> tuple[str, ...]:
        return self.task if isinstance(self.task, tuple) else (self.task,)

    def problem(self, lam: float) -> Problem:
        return Restoration(Identity((self.size, self.size)))

    def _given(self, key: str) -> np.ndarray | None:
        if getattr(self, key) is not None and key not in self._loaded:
            self._loaded[key] = read_tensor(getattr(self, key), key).numpy()
            if self._loaded[key].ndim != 2:
                raise InputError(f"data.{key} has shape {self._loaded[key].shape}: give a 2-D array.")
        return self._loaded.get(key)

    def _photographs(self, split: str) -> list[np.ndarray]:
        if split not in self._loaded:
            self._loaded[split] = list(photographs(self.images, split, self.size, self.held_out).values())
        return self._loaded[split]

    def _crops(self, split: str, rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> np.ndarray:
        images = self._photographs(split)
        crops = np.empty((count, *shape), np.float32)
        for crop in crops:
            image = np.rot90(images[rng.integers(len(images))], int(rng.integers(4)))
            image = image.T if rng.random() < 0.5 else image
            if image.shape[0] < shape[0] or image.shape[1] < shape[1]:
                image = np.pad(
                    image, [(0, max(0, side - has)) for side, has in zip(shape, image.shape, strict=True)], "symmetric"
                )
            top, left = (rng.integers(has - side + 1) for side, has in zip(shape, image.shape, strict=True))
            crop[:] = image[top : top + shape[0], left : left + shape[1]]
        return crops

    def _operator(self, task: str, rng: np.random.Generator, side: int) -> Operator:
        mask = self._given("mask")
        shape = (side, side) if mask is None else mask.shape
        ratio = from_range(rng, self.ratio)
        if task == "deblur":
            kernel = self._given("kernel")
            return Blur(degradations.random_kernel(rng) if kernel is None else kernel, (side, side))
        if task == "inpaint":
            return Mask(degradations.random_holes(rng, shape, min(1.6 * ratio, 0.95)) if mask is None else mask)
        if task == "image_cs":
            matrix = self._given("matrix")
            matrix = degradations.any_sensing(rng, BLOCK_SIDE**2, ratio) if matrix is None else matrix
            return BlockSensing(matrix, (max(2, round(side / math.sqrt(matrix.shape[1]))),) * 2)
        if task == "fourier":
            pattern = rng.choice(["radial", "points", "lines", "regular"], p=[0.35, 0.3, 0.25, 0.1])
            mask = degradations.random_frequencies(rng, shape, ratio, pattern) if mask is None else mask
            return Fourier(mask, real=bool(rng.random() < 0.7), centred=False)
        if task == "mri":
            pattern = rng.choice(["regular", "points", "lines"], p=[0.5, 0.25, 0.25])
            ratio = ratio if pattern == "points" else max(ratio, 0.25)
            mask = degradations.random_frequencies(rng, shape, ratio, pattern) if mask is None else mask
            return MultiCoilFourier(mask, degradations.random_coils(rng, shape), centred=False)
        return degradations.random_system(rng, side) if task == "general" else Identity((side, side))

    def case(self, problem: Problem, split: str, rng: np.random.Generator, count: int | None = None) -> Case:
        name = task = self.tasks[rng.integers(len(self.tasks))]
        if name == "general" and rng.random() < OF_OTHER_TASKS:
            task = str(rng.choice(["deblur", "inpaint", "image_cs", "fourier"]))
        smallest = min(min(image.shape) for image in self._photographs(split)) if count is None else 0
        if type(problem.operator) is Identity:
            operator = self._operator(task, rng, max(self.size, min(SCORED_SIDE, smallest)))
        else:  # the user's own, with the noise of a blurred photograph
            operator = problem.operator.original
            name = str(operator)
            task = "deblur"
        count = count or 1
        truth = self._crops(split, rng, count, operator.input_shape)
        if name == "general" and rng.random() < PLAINER:
            truth = degradations.as_plainer(rng, truth)
        if isinstance(operator, Fourier):
            truth = degradations.as_anatomy(rng, truth) if task == "mri" or rng.random() < 0.7 else truth
            truth = truth if operator.real else truth * degradations.random_phase(rng, operator.input_shape)
        clean = to_single(truth)
        b = operator.like(clean)(clean).detach()

        usual, noiseless = NOISE[task]
        noise = torch.zeros(count)
        if self.noise or (self.noise is None and rng.random() >= noiseless):
            noise = to_single([from_range(rng, self.noise or usual) for _ in range(count)])
        disturbance = per_signal(noise, b) * gaussian(rng, tuple(b.shape), b.is_complex())
        b = b + disturbance * (operator.mask != 0 if isinstance(operator, Mask) else 1)
        weight = noise**-NOISE_EXPONENT if task == "denoise" else None
        readout = operator.window if isinstance(operator, Blur) else None
        if name == "general":  # the network then knows nothing of its kind
            operator = operator @ Identity(operator.input_shape)
        samples = Samples(b, clean if readout is None else readout(clean), weight=weight)
        restoration = Restoration(operator, noise if count > 1 else noise.item())
        return Case(f"{name}, noise {noise[0]:.3f}", restoration, samples, readout)
