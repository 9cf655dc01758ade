"""Colour crops under the simulated noise of instruments, and some under none, for the blind denoiser."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from PIL import Image

from unfold.datasets.photo_files import colour_photographs, photographs
from unfold.datasets.processing import perhaps_greyed, processed_shot
from unfold.datasets.scenes import bars, recoloured, texture, through_lens
from unfold.datasets.shots import (
    LEAST_LEVEL,
    Pair,
    as_grey,
    fine_shot,
    micrograph,
    perhaps_saved,
    shot,
    soft_micrograph,
    white_or_clean,
    white_shot,
    without_noise,
)
from unfold.datasets.source import Case, Samples, Source, from_range
from unfold.datasets.surfaces import gritty, roughness, surface
from unfold.errors import check_count, optional
from unfold.imaging.pixels import OPPONENT
from unfold.problems import Problem
from unfold.problems.restoration import Identity, Restoration

#: scikit-image's colour photographs that training also sees.
COLOUR_PHOTOGRAPHS = ("rocket", "coffee", "immunohistochemistry", "retina", "hubble_deep_field", "stereo_motorcycle")
#: With `colour_images`, this share of the crops keeps a photograph's own fine texture.
TEXTURED_SHARE = 0.5
#: This share of all crops has noise that was reshaped after the sensor.
PROCESSED_SHARE = 0.17
#: This share of the rest is one rough surface.
SURFACE_SHARE = 0.4
#: This share of the others is a busy photograph under white noise.
WHITE_SHARE = 0.15


def _without_grain(image: np.ndarray) -> np.ndarray:
    smooth = optional("skimage.restoration", "imaging").denoise_tv_chambolle
    if image.ndim == 2:
        return smooth(image, 0.05, max_num_iter=20)
    return np.rint(255 * smooth(image / np.float32(255), 0.04, max_num_iter=20, channel_axis=2).clip(0, 1)).astype("u1")


@dataclass(frozen=True, kw_only=True)
class Camera(Source):
    """`images` is a folder of grey photographs, or None for scikit-image's. They are coloured at random.

    With `colour_images`, a folder of large colour photographs, half of the crops are finely textured. Without them a
    network learns to take such texture for noise. The sizes of the splits count sets of crops.
    """

    kind: ClassVar[str] = "camera"
    varies: ClassVar[bool] = True
    never_repeats: ClassVar[bool] = True
    gives_images: ClassVar[bool] = True
    default_sizes: ClassVar[dict[str, int]] = {"train": 1, "validation": 8, "test": 4}

    images: Any = None
    colour_images: Any = None
    held_out: int | None = None
    size: int = 96

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=16)

    def problem(self, lam: float) -> Problem:
        return Restoration(Identity((3, self.size, self.size)))

    @cached_property
    def _photographs(self) -> dict[tuple[str, bool], list[Image.Image]]:
        """By split, or "colour", and by whether their grain is removed. Enlarged, that would pass for noise to keep."""
        splits = ("train", "validation", "test")
        sets = {split: [*photographs(self.images, split, 16, self.held_out).values()] for split in splits}
        loaded = (getattr(optional("skimage.data", "imaging"), name)() for name in COLOUR_PHOTOGRAPHS)
        sets["colour"] = [each[0] if isinstance(each, tuple) else each for each in loaded]
        return {
            (name, is_smooth): [Image.fromarray(_without_grain(image) if is_smooth else image) for image in images]
            for name, images in sets.items()
            for is_smooth in (False, True)
        }

    @cached_property
    def _rough_photographs(self) -> dict[str, list[Image.Image]]:
        """The roughest quarter of each split."""
        sets = {split: self._photographs[split, False] for split in self.default_sizes}
        ranked = {split: sorted(sets[split], key=lambda image: -roughness(np.asarray(image))) for split in sets}
        return {split: images[: len(images) // 4 + 1] for split, images in ranked.items()}

    @cached_property
    def _colour_photographs(self) -> list[Image.Image]:
        return [Image.fromarray(image) for image in colour_photographs(self.colour_images)]

    def _crop(self, images: list[Image.Image], rng: np.random.Generator, zoom: float, size: int = 0) -> np.ndarray:
        """Enlarged by `zoom`, since a camera's pixels are often finer than its lens."""
        image = images[rng.integers(len(images))]
        size = size or self.size
        side = min(round(size / zoom), *image.size)
        left, top = (int(rng.integers(length - side + 1)) for length in image.size)
        crop = image.resize((size, size), Image.Resampling.BICUBIC, (left, top, left + side, top + side))
        pixels = np.rot90(np.atleast_3d(np.asarray(crop, np.float32)), int(rng.integers(4)))
        return (pixels[::-1] if rng.random() < 0.5 else pixels).clip(0) / (255 if image.mode == "RGB" else 1)

    def _layer(self, split: str, rng: np.random.Generator, zoom: float) -> np.ndarray:
        is_smooth = zoom > 1 and rng.random() < 0.85
        if split == "train" and zoom < 6 and rng.random() < 0.3:
            return self._crop(self._photographs["colour", is_smooth], rng, min(zoom, 2) * 0.8)[:, :, rng.permutation(3)]
        grey = self._crop(self._photographs[split, is_smooth], rng, zoom)
        if 1 < zoom < 6 and rng.random() < 0.35:
            grey = bars(rng, self.size) * (1 + rng.uniform(0, 0.6) * (grey - 0.5))
        # Colour changes where the brightness does, and slowly elsewhere.
        tints = rng.normal(0, from_range(rng, (0.03, 0.5)), 3) + rng.normal(0, from_range(rng, (0.02, 0.4)), (4, 3))
        table = np.stack([np.interp(np.linspace(0, 3, 1024), range(4), column) for column in tints.T], 1)
        table = (table - table.max(1, keepdims=True) / 2).astype("f")
        tint = table.take((1023 * grey[:, :, 0]).astype(int), 0, mode="clip")
        drift = rng.normal(0, 0.25, 3).astype("f") * (self._crop(self._photographs[split, True], rng, 24) - 0.5)
        return grey * np.exp(tint + drift)

    def _scene(self, split: str, rng: np.random.Generator, zoom: float) -> np.ndarray:
        """Objects in front of each other. Many are nearly flat, as walls and plastic are."""

        def thing() -> np.ndarray:
            if zoom <= 1 or rng.random() < 0.5:
                return self._layer(split, rng, zoom)
            layer = self._layer(split, rng, from_range(rng, (6, 40)) if rng.random() < 0.85 else zoom)
            return layer + (from_range(rng, (0.05, 0.8)) - 1) * (layer - layer[::8, ::8].mean((0, 1)))

        scene = thing()
        while rng.random() < 0.45:
            field = self._crop(self._photographs[split, True], rng, from_range(rng, (6, 30)))
            steepness = np.hypot(*np.gradient(field[:, :, 0]))[:, :, None] + 1e-5
            cover = (0.5 + (field - np.median(field)) / (steepness * from_range(rng, (1, 6)))).clip(0, 1)
            scene = scene + cover * (thing() - scene)
        return scene.clip(0, 1)

    def _textured_scene(self, split: str, rng: np.random.Generator) -> np.ndarray:
        if split != "train" or rng.random() < 0.35:
            return self._layer(split, rng, rng.uniform(0.6, 1)).clip(0, 1)
        images = self._colour_photographs if rng.random() < 0.75 else self._photographs["colour", False]
        crops = [self._crop(images, rng, from_range(rng, (0.35, 1.1))) for _ in range(2)]
        return recoloured(rng, max(crops, key=lambda crop: np.diff(crop[::4, ::4], axis=0).std()))

    def _busy_scene(self, split: str, rng: np.random.Generator) -> np.ndarray:
        """One of the roughest photographs, as sharp as it came."""
        grey = self._crop(self._rough_photographs[split], rng, 1)
        return (grey * rng.uniform(0.8, 1.1, 3)).clip(0, 1)

    def _textured_pair(self, split: str, rng: np.random.Generator) -> Pair:
        scene = self._textured_scene(split, rng)
        make = (without_noise, soft_micrograph, fine_shot)[rng.choice(3, p=[0.1, 0.2, 0.7])]
        return make(rng, scene)

    def _surface_pair(self, split: str, rng: np.random.Generator) -> Pair:
        def photographed(side: int) -> np.ndarray:
            return self._crop(self._rough_photographs[split], rng, rng.uniform(0.6, 1), side)[:, :, 0]

        if rng.random() < 0.58:
            return fine_shot(rng, surface(rng, self.size, photographed, from_range(rng, (0.8, 2.2))))
        scene = surface(rng, self.size, photographed, from_range(rng, (0.5, 1.5)))
        return perhaps_saved(rng, gritty(rng, scene)) if rng.random() < 0.18 else white_or_clean(rng, scene)

    def _processed_pair(self, split: str, rng: np.random.Generator) -> Pair:
        if rng.random() < 0.3:
            return processed_shot(rng, through_lens(rng, self._layer(split, rng, 1).clip(0, 1), (0.2, 0.9)))
        return processed_shot(rng, self._scene(split, rng, from_range(rng, (1.1, 5))))

    def _pair(self, split: str, rng: np.random.Generator) -> Pair:
        if rng.random() < PROCESSED_SHARE:
            return self._processed_pair(split, rng)
        if rng.random() < SURFACE_SHARE:
            return self._surface_pair(split, rng)
        if rng.random() < WHITE_SHARE:
            return white_shot(rng, self._busy_scene(split, rng))
        if self.colour_images is not None and rng.random() < TEXTURED_SHARE:
            return self._textured_pair(split, rng)
        kind = rng.choice(["camera", "photons", "clean"], p=[0.66, 0.22, 0.12])
        is_grey = rng.random() < {"camera": 0.06, "photons": 0.85, "clean": 0.5}[kind]
        is_sharp = rng.random() < {"camera": 0.12, "photons": 0.3, "clean": 0.9}[kind]
        finest = 0.55 if kind == "clean" else 1  # reduced photographs have the textures that look most like noise
        clean = self._scene(split, rng, rng.uniform(finest, 1) if is_sharp else from_range(rng, (1.2, 4)))
        if not is_sharp and rng.random() < 0.4:
            clean = through_lens(rng, clean)
        if rng.random() < (0.25 if kind == "clean" else 0.02):
            clean = (0.25 + clean / 2 + texture(rng, self.size)).clip(0, 1)
        clean = as_grey(clean) if is_grey else clean
        if kind == "photons":
            return micrograph(rng, clean, is_grey)
        clean = (clean ** from_range(rng, (0.7, 1.8)) * (1 if is_sharp else rng.uniform(0.6, 1.1))).clip(0, 1)
        if kind == "camera":
            return shot(rng, clean, is_grey, is_sharp)
        return perhaps_saved(rng, clean)

    def case(self, problem: Problem, split: str, rng: np.random.Generator, count: int | None = None) -> Case:
        made = [perhaps_greyed(rng, self._pair(split, rng)) for _ in range(count or 8)]
        pairs = np.array(made, np.float32) @ OPPONENT.T
        b, truth = torch.from_numpy(pairs).permute(1, 0, 4, 2, 3).contiguous()
        weight = 1 / ((b - truth).square().mean((1, 2, 3)) + LEAST_LEVEL**2)
        return Case("simulated noise", self.problem(1.0), Samples(b, truth, weight=weight))
