"""A folder of fully sampled raw scans, undersampled at random, to fine-tune a prior for MRI on."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.degradations import random_frequencies
from unfold.datasets.photo_files import split_files
from unfold.datasets.source import Case, Samples, Source, check_range, from_range
from unfold.errors import InputError, check_choice, check_count
from unfold.imaging.espirit import coil_maps
from unfold.imaging.noise import noise_in_kspace
from unfold.imaging.raw_scans import Scan
from unfold.imaging.scan_files import read_scan
from unfold.io.files import is_array_file
from unfold.problems import Fourier, MultiCoilFourier, Problem
from unfold.problems.restoration import Identity, Restoration
from unfold.storage import check_fits

PATTERNS = ("regular", "lines", "points")
#: A scan counts as fully sampled if this share of the block that its samples span is there.
FULL = 0.7


class Example(NamedTuple):
    name: str
    coil_images: Tensor
    maps: Tensor | None
    noise: float


@dataclass(frozen=True, kw_only=True)
class Scans(Source):
    """A batch is one slice, or a crop of it of `size` pixels a side, behind a new mask of one of the `pattern`s."""

    kind: ClassVar[str] = "scans"
    varies: ClassVar[bool] = True
    gives_images: ClassVar[bool] = True
    default_sizes: ClassVar[dict[str, int]] = {"train": 1, "validation": 6, "test": 4}

    scans: Any = None
    size: int | None = 96
    ratio: Any = (0.2, 0.4)
    pattern: Any = PATTERNS
    coil_axis: Any = None
    _loaded: dict[str, list[Example]] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "pattern", (self.pattern,) if isinstance(self.pattern, str) else tuple(self.pattern))
        for pattern in self.pattern:
            check_choice("data.pattern", pattern, *PATTERNS, "radial")
        check_range("data.ratio", self.ratio, 0, 1, "above 0 and at most 1")
        if isinstance(self.ratio, list):
            object.__setattr__(self, "ratio", tuple(self.ratio))
        if self.size is not None:
            check_count("data.size", self.size, least=16)

    def problem(self, lam: float) -> Problem:
        return Restoration(Identity((self.size or 96,) * 2))

    def _examples(self, split: str) -> list[Example]:
        if split not in self._loaded:
            folder = Path(str(self.scans)).expanduser()
            if not folder.is_dir():
                raise InputError(f"data.scans is {self.scans}: give a folder of fully sampled raw scans.")
            files = [path for path in sorted(folder.iterdir()) if is_array_file(path) and path.name[0] != "."]
            examples: list[Example] = []
            for path in split_files(folder, files, "scans")[split]:
                examples += self._read(path)
                check_fits(f"the set of scans in {folder}", [sum(each.coil_images.numel() for each in examples)])
            self._loaded[split] = examples
        return self._loaded[split]

    def _read(self, path: Path) -> list[Example]:
        file = read_scan(str(path), self.coil_axis)
        examples = []
        for part in Scan(file.kspace, coil_axis=file.axes or self.coil_axis).slices():
            if not part.mask.any():
                continue
            offsets = [np.fft.fftshift(part.mask.any(axis)).nonzero()[0] for axis in (0, 1)]
            if part.mask.sum() < FULL * np.prod([np.ptp(along) + 1 for along in offsets]):
                raise InputError(f"{path} is undersampled, so its true image is unknown: train on fully sampled scans.")
            images = torch.fft.ifft2(part.kspace, norm="ortho")
            peak = images.abs().square().sum(0).max().sqrt().item()
            maps = coil_maps(part.kspace, part.mask) if len(images) > 1 else None
            examples.append(
                Example(path.name, images / peak, maps, noise_in_kspace(part.kspace.numpy(), part.mask) / peak)
            )
        if not examples:
            warnings.warn(f"{path.name} is all zeros, and is left out.", stacklevel=1)
        return examples

    def case(self, problem: Problem, split: str, rng: np.random.Generator, count: int | None = None) -> Case:
        examples = self._examples(split)
        if not examples:
            raise InputError(f"the scans in {self.scans} are all zeros: give others.")
        example = examples[rng.integers(len(examples))]
        images, maps = _cropped(example, rng, self.size)
        mask = random_frequencies(rng, images.shape[1:], from_range(rng, self.ratio), rng.choice(self.pattern))
        kspace = torch.fft.fft2(images, norm="ortho") * torch.tensor(mask)
        if maps is None:
            return Case(example.name, Restoration(Fourier(mask, centred=False), example.noise), Samples(kspace, images))
        restoration = Restoration(MultiCoilFourier(mask, maps, centred=False), example.noise)
        return Case(example.name, restoration, Samples(kspace[None], (images * maps.conj()).sum(0)[None]))


def _cropped(example: Example, rng: np.random.Generator, size: int | None) -> tuple[Tensor, Tensor | None]:
    """Around a pixel that is drawn by its energy, so that few crops are empty."""
    if size is None:
        return example.coil_images, example.maps
    power = example.coil_images.abs().square().sum(0).double().numpy()
    power = power if example.maps is None else power * example.maps.any(0).numpy()
    middle = np.unravel_index(rng.choice(power.size, p=power.ravel() / power.sum()), power.shape)
    corner = [max(0, min(int(at) - size // 2, side - size)) for at, side in zip(middle, power.shape, strict=True)]
    window = (slice(None), *(slice(first, first + size) for first in corner))
    return example.coil_images[window], None if example.maps is None else example.maps[window]
