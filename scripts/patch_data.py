"""16×16 patches of scikit-image's photographs, with pixels from 0 to 1 and each patch's mean removed."""

import numpy as np

from unfold.datasets.photo_files import photographs, random_crops


def photo_patches(split: str, count: int) -> np.ndarray:
    """The "train" and "test" splits come from different photographs."""
    patches = random_crops(list(photographs(None, split).values()), np.random.default_rng(0), count, 16)
    patches = patches.reshape(count, -1)
    return patches - patches.mean(1, keepdims=True)
