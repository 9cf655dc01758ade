"""Clean colour scenes for the blind denoiser, put together from photographs and simulations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from PIL import Image

from unfold.datasets.photo_files import colour_photographs, photographs
from unfold.datasets.scenes import bars, dyed, recoloured, with_contrast
from unfold.datasets.source import PARTS, from_range
from unfold.datasets.surfaces import roughness, surface, weave
from unfold.errors import optional

#: scikit-image's colour photographs that training also sees.
COLOUR_PHOTOGRAPHS = ("rocket", "coffee", "immunohistochemistry", "retina", "hubble_deep_field", "stereo_motorcycle")
#: With `material_images`, this share of the layers, textured scenes and surfaces is one of those.
MATERIAL_SHARE = 0.4
#: This share of the materials is dyed.
DYED_SHARE = 0.35
#: This share of the layers has a faint weave.
WOVEN_SHARE = 0.06


def _roughest(images: list[Image.Image], share: float) -> list[Image.Image]:
    ranked = sorted(images, key=lambda image: -roughness(np.asarray(image.convert("F"))))
    return ranked[: int(share * len(ranked)) + 1]


def _without_grain(image: np.ndarray) -> np.ndarray:
    smooth = optional("skimage.restoration", "imaging").denoise_tv_chambolle
    if image.ndim == 2:
        return smooth(image, 0.05, max_num_iter=20)
    return np.rint(255 * smooth(image / np.float32(255), 0.04, max_num_iter=20, channel_axis=2).clip(0, 1)).astype("u1")


@dataclass(frozen=True)
class Scenery:
    """Its scenes are (size, size, 3), from 0 to 1. The fields are those of `Camera`."""

    images: Any
    colour_images: Any
    material_images: Any
    held_out: int | None
    size: int

    @cached_property
    def _photographs(self) -> dict[tuple[str, bool], list[Image.Image]]:
        """By split, or "colour", and by whether their grain is removed. Enlarged, that would pass for noise to keep."""
        sets = {split: [*photographs(self.images, split, 16, self.held_out).values()] for split in PARTS}
        loaded = (getattr(optional("skimage.data", "imaging"), name)() for name in COLOUR_PHOTOGRAPHS)
        sets["colour"] = [each[0] if isinstance(each, tuple) else each for each in loaded]
        return {
            (name, is_smooth): [Image.fromarray(_without_grain(image) if is_smooth else image) for image in images]
            for name, images in sets.items()
            for is_smooth in (False, True)
        }

    @cached_property
    def _rough_photographs(self) -> dict[str, list[Image.Image]]:
        return {split: _roughest(self._photographs[split, False], 0.25) for split in PARTS}

    @cached_property
    def _colour_photographs(self) -> list[Image.Image]:
        return [Image.fromarray(image) for image in colour_photographs(self.colour_images)]

    @cached_property
    def _materials(self) -> list[Image.Image]:
        return [Image.fromarray(image) for image in colour_photographs(self.material_images, "material_images", 1)]

    @cached_property
    def _rough_materials(self) -> list[Image.Image]:
        return _roughest(self._materials, 0.4)

    def _draws_material(self, split: str, rng: np.random.Generator) -> bool:
        return split == "train" and self.material_images is not None and rng.random() < MATERIAL_SHARE

    def _crop(self, images: list[Image.Image], rng: np.random.Generator, zoom: float, size: int = 0) -> np.ndarray:
        """Enlarged by `zoom`, since a camera's pixels are often finer than its lens."""
        image = images[rng.integers(len(images))]
        size = size or self.size
        side = min(round(size / zoom), *image.size)
        left, top = (int(rng.integers(length - side + 1)) for length in image.size)
        crop = image.resize((size, size), Image.Resampling.BICUBIC, (left, top, left + side, top + side))
        pixels = np.rot90(np.atleast_3d(np.asarray(crop, np.float32)), int(rng.integers(4)))
        return (pixels[::-1] if rng.random() < 0.5 else pixels).clip(0) / (255 if image.mode == "RGB" else 1)

    def _material(self, images: list[Image.Image], rng: np.random.Generator, zoom: float) -> np.ndarray:
        material = recoloured(rng, self._crop(images, rng, zoom))
        if rng.random() < DYED_SHARE:
            return dyed(rng, material, self._crop(images, rng, zoom * from_range(rng, (1, 2))))
        return material

    def layer(self, split: str, rng: np.random.Generator, zoom: float) -> np.ndarray:
        layer = self._photographed_layer(split, rng, zoom)
        if rng.random() < WOVEN_SHARE:
            return layer * (1 + from_range(rng, (0.01, 0.1)) * weave(rng, self.size)[:, :, None])
        return layer

    def _photographed_layer(self, split: str, rng: np.random.Generator, zoom: float) -> np.ndarray:
        if zoom < 6 and self._draws_material(split, rng):
            return self._material(self._materials, rng, min(zoom, 2.5) * 0.8)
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

    def scene(self, split: str, rng: np.random.Generator, zoom: float) -> np.ndarray:
        """Objects in front of each other. Many are nearly flat, as walls and plastic are."""

        def thing() -> np.ndarray:
            if zoom <= 1 or rng.random() < 0.5:
                return self.layer(split, rng, zoom)
            layer = self.layer(split, rng, from_range(rng, (6, 40)) if rng.random() < 0.85 else zoom)
            return layer + (from_range(rng, (0.05, 0.8)) - 1) * (layer - layer[::8, ::8].mean((0, 1)))

        scene = thing()
        while rng.random() < 0.45:
            field = self._crop(self._photographs[split, True], rng, from_range(rng, (6, 30)))
            steepness = np.hypot(*np.gradient(field[:, :, 0]))[:, :, None] + 1e-5
            cover = (0.5 + (field - np.median(field)) / (steepness * from_range(rng, (1, 6)))).clip(0, 1)
            scene = scene + cover * (thing() - scene)
        return scene.clip(0, 1)

    def textured_scene(self, split: str, rng: np.random.Generator) -> np.ndarray:
        if split != "train" or rng.random() < 0.35:
            return self.layer(split, rng, rng.uniform(0.6, 1)).clip(0, 1)
        if self._draws_material(split, rng):
            return self._material(self._materials, rng, from_range(rng, (0.5, 1.2)))
        images = self._colour_photographs if rng.random() < 0.75 else self._photographs["colour", False]
        crops = [self._crop(images, rng, from_range(rng, (0.35, 1.1))) for _ in range(2)]
        return recoloured(rng, max(crops, key=lambda crop: np.diff(crop[::4, ::4], axis=0).std()))

    def vivid_scene(self, split: str, rng: np.random.Generator) -> np.ndarray:
        """Busy, and in colours so strong that a channel may be empty or full: as of petals, leaves, yarn or print."""
        if self.colour_images is not None and rng.random() < 0.5:
            scene = self.textured_scene(split, rng)
        else:
            first, second = (self.layer(split, rng, from_range(rng, (0.9, most))) for most in (2.5, 5))
            scene = dyed(rng, first, second)
        return recoloured(rng, scene, saturations=(1.4, 4))

    def busy_scene(self, split: str, rng: np.random.Generator) -> np.ndarray:
        """One of the roughest photographs, as sharp as it came."""
        grey = self._crop(self._rough_photographs[split], rng, 1)
        return (grey * rng.uniform(0.8, 1.1, 3)).clip(0, 1)

    def surface(self, split: str, rng: np.random.Generator, zoom: float) -> np.ndarray:
        def photographed(side: int) -> np.ndarray:
            return self._crop(self._rough_photographs[split], rng, rng.uniform(0.6, 1), side)[:, :, 0]

        if self._draws_material(split, rng):
            material = self._material(self._rough_materials, rng, min(zoom, from_range(rng, (0.7, 1.6))))
            return with_contrast(rng, material)
        return surface(rng, self.size, photographed, zoom)
