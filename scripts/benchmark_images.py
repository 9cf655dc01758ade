"""The shipped prior on the field's test sets, and against bm3d. Writes the tables and pictures of docs/gallery.md."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from docs_pages import fill, markdown, save_panels, times
from measure import interleaved, run_command
from PIL import Image
from public_data import parse_arguments, run_parts
from scipy import ndimage
from skimage import data, metrics

from unfold import imaging
from unfold.datasets import degradations
from unfold.datasets.photo_files import image_files, read_image
from unfold.io.files import read_array

#: Takes a clean image and its number in the set, and gives its restoration from a simulated measurement.
Trial = Callable[[np.ndarray, int], np.ndarray]


def images_in(folder: Path) -> list[np.ndarray]:
    return [read_image(path).grey().astype(float) for path in image_files(folder)]


def scores(images: list[np.ndarray], trial: Trial) -> list[str]:
    """The mean PSNR and SSIM of the clipped results."""
    pairs = [(image, trial(image, index).clip(0, 1)) for index, image in enumerate(images)]
    psnr = np.mean([metrics.peak_signal_noise_ratio(*pair, data_range=1) for pair in pairs])
    ssim = partial(metrics.structural_similarity, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    return [f"{psnr:.2f}", f"{np.mean([ssim(*pair) for pair in pairs]):.3f}"]


def with_noise(image: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    return image + np.random.default_rng(seed).normal(0, sigma, image.shape)


def denoising(level: int, is_known: bool = True, denoise: Callable = imaging.denoise) -> Trial:
    return lambda image, index: denoise(with_noise(image, level / 255, index), level / 255 if is_known else None)


def block_sensing(matrix: np.ndarray) -> Trial:
    def trial(image: np.ndarray, _: int) -> np.ndarray:
        padded = np.pad(image, [(0, -side % 33) for side in image.shape])
        blocks = padded.reshape(len(padded) // 33, 33, -1, 33).swapaxes(1, 2)
        measurements = blocks.reshape(*blocks.shape[:2], -1) @ matrix.T
        return imaging.image_cs(measurements, matrix, 0)[: image.shape[0], : image.shape[1]]

    return trial


def fourier_sampling(mask: np.ndarray) -> Trial:
    return lambda image, _: imaging.mri(mask * np.fft.fft2(image, norm="ortho"), mask, None, False, True, 0)


def deblurring(kernels: list[np.ndarray], noise: float | None = 0.01) -> Trial:
    def trial(image: np.ndarray, index: int) -> np.ndarray:
        kernel = kernels[index % len(kernels)]
        return imaging.deblur(with_noise(ndimage.convolve(image, kernel), 0.01, index), kernel, noise)

    return trial


def inpainting(kept: float) -> Trial:
    return lambda image, index: imaging.inpaint(image, np.random.default_rng(index).random(image.shape) < kept, 0)


def shake_kernels(arguments) -> list[np.ndarray]:
    return [read_array(f"{arguments.images}/shake_kernels.npz:k{number}") for number in (1, 2, 3, 4)]


def standard(arguments) -> None:
    set12 = images_in(arguments.images / "set12")
    matrix = read_array(arguments.images / "sensing_25.mat")
    mask = read_array(arguments.mri / "radial_mask_20.mat")
    tasks = [
        ("Set12, σ = 25", set12, denoising(25), "BM3D 29.97, DnCNN 30.44, DRUNet 30.94 [1]"),
        ("the same, σ estimated", set12, denoising(25, is_known=False), ""),
        (
            "Set11, 25% block sensing",
            images_in(arguments.images / "set11"),
            block_sensing(matrix),
            "ISTA-Net+ 32.59 [2]",
        ),
        (
            "50 brains, 20% of k-space",
            images_in(arguments.mri / "brains"),
            fourier_sampling(mask),
            "trained on brains: ADMM-Net 38.52, ISTA-Net+ 38.78, HiTDUN 39.27 [3]",
        ),
        ("Set12's first 7, camera shake", set12[:7], deblurring(shake_kernels(arguments)), ""),
    ]
    rows = [[name, *scores(images, trial), published] for name, images, trial, published in tasks]
    fill("gallery.md", "standard", markdown([["Task", "PSNR, dB", "SSIM", "Published PSNR"], *rows]))


def others(arguments) -> None:
    images = images_in(arguments.images / "set12")[:7]
    rng = np.random.default_rng(0)
    gaussian = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.6)
    trials = {
        **{f"noise, σ = {level}": denoising(level) for level in (5, 15, 50)},
        **{f"block sensing, {r:.0%}": block_sensing(degradations.random_sensing(rng, 33**2, r)) for r in (0.1, 0.5)},
        "inpainting, 20% of the pixels kept": inpainting(0.2),
        "Gaussian blur of 1.6 pixels, 1% noise, estimated": deblurring([gaussian], None),
    }
    rows = [[name, *scores(images, trial)] for name, trial in trials.items()]
    fill("gallery.md", "others", markdown([["Set12's first 7", "PSNR, dB", "SSIM"], *rows]))


def against_bm3d(arguments) -> None:
    import bm3d

    images = images_in(arguments.images / "set12")[:7]
    methods = {"`bm3d`": bm3d.bm3d, "`imaging.denoise`": imaging.denoise}
    noisy = with_noise(images[0], 25 / 255, 0)
    seconds = interleaved({name: partial(method, noisy, 25 / 255) for name, method in methods.items()}, 3, 6)
    rows = [
        [
            name,
            *scores(images, denoising(25, denoise=method)),
            f"{seconds[name][0]:.3g}",
            times(seconds["`bm3d`"][0] / seconds[name][0]),
        ]
        for name, method in methods.items()
    ]
    fill(
        "gallery.md",
        "bm3d",
        markdown([["Set12's first 7, σ = 25", "PSNR, dB", "SSIM", "Seconds each", "Speed"], *rows]),
    )


def large_photographs(_) -> None:
    rows = [["`unfold reconstruct task=denoise`, colour", "Seconds", "Peak memory, GB"]]
    clean = np.asarray(Image.fromarray(data.coffee()).resize((4000, 3000)))
    white = np.random.default_rng(0).integers(-30, 31, clean.shape, np.int16)
    for kind, noise in {"white": white, "correlated": ndimage.gaussian_filter(white, 0.8, axes=(0, 1))}.items():
        with tempfile.TemporaryDirectory() as folder:
            Image.fromarray((clean + noise).clip(0, 255).astype("u1")).save(f"{folder}/a.tif")
            files = (f"input={folder}/a.tif", f"output={folder}/b.tif")
            seconds, memory = run_command("-m", "unfold", "reconstruct", "task=denoise", *files)
        rows.append([f"12 megapixels, {kind} noise", f"{seconds:.0f}", f"{memory / 1e9:.2f}"])
    fill("gallery.md", "large", markdown(rows))


def short_training(arguments) -> None:
    """A prior from nothing, with the default keys."""
    with tempfile.TemporaryDirectory() as folder:
        keys = ("model=conv_lfista", f"data.images={arguments.images}/train400", f"out={folder}/run")
        run_command("-m", "unfold", "train", *keys)
        denoise = partial(imaging.denoise, checkpoint=f"{folder}/run")
        psnr, _ = scores(images_in(arguments.images / "set12"), denoising(25, denoise=denoise))
    text = f"On the 400 crops, the first command gives {psnr} dB on Set12 at σ = 25."
    fill("images.md", "training", text)


def pictures(arguments) -> None:
    """On scikit-image's photographs, which may be shown."""
    cat = data.chelsea()[40:232, 120:312] / 255
    camera = data.camera()[70:262, 170:362] / 255
    kernel = shake_kernels(arguments)[0]
    rng = np.random.default_rng(0)
    noisy = with_noise(cat, 0.1, 0)
    blurred = with_noise(ndimage.convolve(data.camera() / 255, kernel)[70:262, 170:362], 0.01, 0)
    known = rng.random(cat.shape[:2]) < 0.2
    matrix = degradations.random_sensing(rng, 32**2, 0.25)
    measurements = camera.reshape(6, 32, 6, 32).swapaxes(1, 2).reshape(6, 6, -1) @ matrix.T
    adjoint = (measurements @ matrix).reshape(6, 6, 32, 32).swapaxes(1, 2).reshape(192, 192)
    columns = {
        "noise": (cat, noisy, imaging.denoise(noisy)),
        "camera shake": (camera, blurred, imaging.deblur(blurred, kernel)),
        "20% of the pixels": (cat, cat * known[..., None], imaging.inpaint(cat, known)),
        "25% block sensing": (camera, adjoint, imaging.image_cs(measurements, matrix)),
    }
    given = [(name, degraded) for name, (_, degraded, _) in columns.items()]
    restored = [
        (f"{metrics.peak_signal_noise_ratio(truth, result.clip(0, 1), data_range=1):.1f} dB", result)
        for truth, _, result in columns.values()
    ]
    save_panels([given, restored], "restoration")


if __name__ == "__main__":
    parts = [standard, others, against_bm3d, large_photographs, short_training, pictures]
    run_parts(parts, parse_arguments(__doc__, parts, "images", "mri", required=True))
