"""Colour crops under the simulated noise of instruments, and some under none, for the blind denoiser."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from unfold.datasets.processing import perhaps_cut_out, perhaps_greyed, processed_shot
from unfold.datasets.scenery import Scenery
from unfold.datasets.scenes import texture, through_lens
from unfold.datasets.shots import (
    LEAST_LEVEL,
    Pair,
    as_grey,
    fine_shot,
    micrograph,
    perhaps_saved,
    shot,
    soft_micrograph,
    stained,
    tinted,
    white_jpeg,
    white_or_clean,
    white_shot,
    without_noise,
)
from unfold.datasets.source import Case, Samples, Source, from_range
from unfold.datasets.strokes import restored_shot
from unfold.datasets.surfaces import gritty
from unfold.errors import check_count
from unfold.imaging.pixels import OPPONENT
from unfold.problems import Problem
from unfold.problems.restoration import Identity, Restoration

#: With `colour_images`, this share of the crops keeps a photograph's own fine texture.
TEXTURED_SHARE = 0.5
#: This share of all crops has noise that was reshaped after the sensor.
PROCESSED_SHARE = 0.17
#: This share of the rest has noise as the prior leaves it. With more, clean soft texture passes for that.
RESTORED_SHARE = 0.04
#: These shares are micrographs in the colours of their stains, and photographs in strong colours.
STAINED_SHARE, VIVID_SHARE = 0.1, 0.13
#: This share of what remains is one rough surface.
SURFACE_SHARE = 0.4
#: This share of the others is a busy photograph under white noise.
WHITE_SHARE = 0.15


@dataclass(frozen=True, kw_only=True)
class Camera(Source):
    """`images` is a folder of grey photographs, or None for scikit-image's. They are coloured at random.

    With `colour_images`, a folder of large colour photographs, half of the crops are finely textured. Without them a
    network learns to take such texture for noise. `material_images` is a folder of clean colour pictures of wood,
    cloth, stone or print, which are used at their own size. The sizes of the splits count sets of crops.
    """

    kind: ClassVar[str] = "camera"
    varies: ClassVar[bool] = True
    never_repeats: ClassVar[bool] = True
    gives_images: ClassVar[bool] = True
    default_sizes: ClassVar[dict[str, int]] = {"train": 1, "validation": 8, "test": 4}

    images: Any = None
    colour_images: Any = None
    material_images: Any = None
    held_out: int | None = None
    size: int = 96

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=16)

    def problem(self, lam: float) -> Problem:
        return Restoration(Identity((3, self.size, self.size)))

    @cached_property
    def _scenery(self) -> Scenery:
        return Scenery(self.images, self.colour_images, self.material_images, self.held_out, self.size)

    def _textured_pair(self, split: str, rng: np.random.Generator) -> Pair:
        scene = self._scenery.textured_scene(split, rng)
        make = (without_noise, soft_micrograph, fine_shot)[rng.choice(3, p=[0.1, 0.2, 0.7])]
        return make(rng, scene)

    def _surface_pair(self, split: str, rng: np.random.Generator) -> Pair:
        if rng.random() < 0.58:
            return fine_shot(rng, self._scenery.surface(split, rng, from_range(rng, (0.8, 2.2))))
        scene = self._scenery.surface(split, rng, from_range(rng, (0.5, 1.5)))
        return perhaps_saved(rng, gritty(rng, scene)) if rng.random() < 0.18 else white_or_clean(rng, scene)

    def _processed_pair(self, split: str, rng: np.random.Generator) -> Pair:
        if rng.random() < 0.3:
            return processed_shot(rng, through_lens(rng, self._scenery.layer(split, rng, 1).clip(0, 1), (0.2, 0.9)))
        return processed_shot(rng, self._scenery.scene(split, rng, from_range(rng, (1.1, 5))))

    def _stained_pair(self, split: str, rng: np.random.Generator) -> Pair:
        scenes = [self._scenery.scene(split, rng, from_range(rng, (1.1, 5))) for _ in range(rng.choice([1, 1, 2, 3]))]
        return tinted(rng, scenes[0]) if len(scenes) == 1 and rng.random() < 0.5 else stained(rng, scenes)

    def _pair(self, split: str, rng: np.random.Generator) -> Pair:
        if rng.random() < PROCESSED_SHARE:
            return self._processed_pair(split, rng)
        if rng.random() < RESTORED_SHARE:
            return restored_shot(rng, self._scenery.scene(split, rng, from_range(rng, (1.1, 5))))
        if rng.random() < STAINED_SHARE:
            return self._stained_pair(split, rng)
        if rng.random() < VIVID_SHARE:
            return (white_jpeg if rng.random() < 0.3 else fine_shot)(rng, self._scenery.vivid_scene(split, rng))
        if rng.random() < SURFACE_SHARE:
            return self._surface_pair(split, rng)
        if rng.random() < WHITE_SHARE:
            return white_shot(rng, self._scenery.busy_scene(split, rng))
        if self.colour_images is not None and rng.random() < TEXTURED_SHARE:
            return self._textured_pair(split, rng)
        kind = rng.choice(["camera", "photons", "clean"], p=[0.66, 0.22, 0.12])
        is_grey = rng.random() < {"camera": 0.06, "photons": 0.85, "clean": 0.5}[kind]
        is_sharp = rng.random() < {"camera": 0.12, "photons": 0.3, "clean": 0.9}[kind]
        finest = 0.55 if kind == "clean" else 1  # reduced photographs have the textures that look most like noise
        clean = self._scenery.scene(split, rng, rng.uniform(finest, 1) if is_sharp else from_range(rng, (1.2, 4)))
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
        made = [perhaps_cut_out(rng, perhaps_greyed(rng, self._pair(split, rng))) for _ in range(count or 8)]
        pairs = np.array(made, np.float32) @ OPPONENT.T
        b, truth = torch.from_numpy(pairs).permute(1, 0, 4, 2, 3).contiguous()
        weight = 1 / ((b - truth).square().mean((1, 2, 3)) + LEAST_LEVEL**2)
        return Case("simulated noise", self.problem(1.0), Samples(b, truth, weight=weight))
