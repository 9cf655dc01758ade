"""Raw MRI against BART, the M87 black hole, and Jasper Ridge. Needs Debian's `bart`; writes docs/instruments.md."""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
from docs_pages import fill, markdown, save_panels
from measure import interleaved, run_command, timed
from public_data import jasper_ridge, parse_arguments, run_parts
from scipy import ndimage

from unfold import imaging
from unfold.io.cfl import write_cfl
from unfold.io.files import read_array

BART_LAMS = (0.0005, 0.001, 0.002, 0.004, 0.007, 0.01, 0.02)
#: The library's atoms of tree, water, dirt and road.
JASPER_CLASSES = (129, 138, 127, 135)


def root_sum_of_squares(kspace: np.ndarray) -> np.ndarray:
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))
    return np.linalg.norm(images, axis=0)


def against_bart(full: np.ndarray, folder: Path) -> list[str]:
    columns = np.arange(full.shape[2])
    kspace = full * ((columns % 4 == 0) | (abs(columns + 0.5 - len(columns) // 2) < 12))
    write_cfl(folder / "k.cfl", np.moveaxis(kspace, 0, -1)[None])

    def bart(line: str) -> None:
        subprocess.run(["bart", *line.split()], cwd=folder, check=True, capture_output=True)

    def pics(lam: float) -> np.ndarray:
        bart("ecalib -m1 k maps")
        bart(f"pics -S -i 100 -R W:6:0:{lam} k maps x")
        return np.array(read_array(folder / "x.cfl")[0])

    theirs = {lam: pics(lam) for lam in BART_LAMS}
    support = read_array(folder / "maps.cfl")[0].any(-1)
    truth = root_sum_of_squares(full)[support]

    def psnr(image: np.ndarray) -> float:
        return 10 * np.log10(np.quantile(truth, 0.999) ** 2 / np.mean((abs(image)[support] - truth) ** 2))

    def samples_kept(image: np.ndarray) -> np.ndarray:
        """BART's image after the last step of ours."""
        coil_images = np.moveaxis(read_array(folder / "maps.cfl")[0], -1, 0) * image
        predicted = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coil_images, (1, 2)), norm="ortho"), (1, 2))
        predicted *= np.sign(np.vdot(predicted, kspace).real)  # at some sizes, BART's centred FFT has the other sign
        return root_sum_of_squares(np.where(kspace != 0, kspace, predicted))

    lam = max(theirs, key=lambda lam: psnr(theirs[lam]))
    race = interleaved({"bart": partial(pics, lam), "ours": partial(imaging.mri, kspace)}, 3, 10)
    files = (f"input={folder}/k.cfl", f"output={folder}/y.npy")
    command, _ = run_command("-m", "unfold", "reconstruct", "task=mri", *files)
    return [
        f"{psnr(root_sum_of_squares(kspace)):.2f}",
        f"{psnr(theirs[lam]):.2f} (λ = {lam})",
        f"{psnr(samples_kept(theirs[lam])):.2f}",
        f"{psnr(imaging.mri(kspace, method='wavelet')):.2f}",
        f"{psnr(imaging.mri(kspace, keep_samples=False)):.2f}",
        f"**{psnr(race['ours'][1]):.2f}**",
        f"{race['bart'][0]:.2f} / {race['ours'][0]:.2f} / {command:.1f}",
    ]


def scans(arguments) -> None:
    brains = {
        "8 coils, 230×180": np.moveaxis(read_array(arguments.mri / "brain_8_coils.cfl")[0], -1, 0),
        "16 coils, 96×96": np.moveaxis(read_array(f"{arguments.mri}/brain_16_coils.mat:raw").squeeze(), -1, 0),
    }
    rows = [
        [
            "PSNR, dB",
            "Zero-filled",
            "BART `pics`",
            "The same, samples kept",
            "`method=wavelet`",
            "`keep_samples=false`",
            "The default",
            "Seconds: BART / call / command",
        ]
    ]
    for name, full in brains.items():
        with tempfile.TemporaryDirectory() as folder:
            rows.append([name, *against_bart(full.astype("c8"), Path(folder))])
    fill("instruments.md", "bart", markdown(rows))


def ring(sky: imaging.Sky) -> tuple[float, float, float]:
    """The diameter in µas, south's brightness over north's, and the middle's over the ring's.

    The centre is where the radius of the peak varies least with the angle.
    """
    pixel = sky.field / len(sky.image)
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)[:, None]
    radii = np.arange(5, 45, 0.25)

    def profiles(centre: np.ndarray) -> np.ndarray:
        places = [centre[0] - radii * np.cos(angles) / pixel, centre[1] - radii * np.sin(angles) / pixel]
        return ndimage.map_coordinates(sky.image, places, order=3)

    centres = (len(sky.image) - 1) / 2 + np.mgrid[-4:4.5:0.5, -4:4.5:0.5].reshape(2, -1).T
    centre = min(centres, key=lambda centre: np.std(peaks := radii[profiles(centre).argmax(1)]) / peaks.mean())
    peaks = profiles(centre).max(1)
    is_south = np.cos(angles[:, 0]) < 0
    middle = sky.image[tuple(np.round(centre).astype(int))] / peaks.mean()
    return 2 * radii[profiles(centre).argmax(1)].mean(), peaks[is_south].mean() / peaks[~is_south].mean(), middle


def coloured(sky: imaging.Sky) -> np.ndarray:
    enlarged = ndimage.zoom(sky.image, 5).clip(0)
    picture = matplotlib.colormaps["afmhot"](enlarged / enlarged.max())[..., :3]
    picture[-16:-13, 14 : 14 + round(50 / sky.field * len(picture))] = 1  # 50 µas
    return picture


def black_hole(arguments) -> None:
    rows = [["2017", "Diameter, µas", "South over north", "Middle over ring", "χ²", "χ² of closure phases", "Seconds"]]
    pictures = []
    for path in sorted(arguments.m87.glob("*.csv")):
        day = f"April {int(path.name.split('_')[3]) - 90}"
        seconds, sky = timed(partial(imaging.interferometry, path))
        diameter, *ratios = ring(sky)
        figures = [*ratios, sky.chi_squared, sky.closure_chi_squared]
        rows.append([day, f"{diameter:.1f}", *(f"{figure:.2f}" for figure in figures), f"{seconds:.0f}"])
        pictures.append((day, coloured(sky)))
    fill("instruments.md", "m87", markdown(rows))
    save_panels([pictures], "m87")


def scaled(image: np.ndarray) -> np.ndarray:
    return abs(image) / np.quantile(abs(image), 0.999)


def pictures(arguments) -> None:
    brain = np.load(arguments.mri / "brain_undersampled.npy")
    knee = read_array(f"{arguments.mri}/knee.mat:kdata")
    before = ("12% of k-space, zero-filled", scaled(root_sum_of_squares(brain))[::-1])
    after = ("unfold reconstruct task=mri", scaled(imaging.mri(brain))[::-1])
    knees = [("a knee, one coil", root_sum_of_squares(knee[None])), ("denoised", imaging.mri(knee))]
    save_panels([[before, after, *((name, scaled(image)[:, 170:470]) for name, image in knees)]], "scans")


def unmixing(arguments) -> None:
    """The whole cube by the command, with the library as it is stored and so in the pixels' own scale."""
    _, pixels = jasper_ridge(arguments.jasper)
    library = read_array(f"{arguments.jasper}/jasper_library.mat:A")
    reference = read_array(f"{arguments.jasper}/jasper_reference.mat:A").T
    rows = [["Keys", "Seconds", "RMSE of the four abundances"]]
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/cube.npy", pixels.reshape(100, 100, -1))
        np.save(f"{folder}/library.npy", library / (5000 if library.max() > 10 else 1))
        files = f"data.dictionary={folder}/library.npy input={folder}/cube.npy output={folder}/x.npy"
        for keys in ("penalty=simplex", "penalty.nonnegative=true lam=0.01"):
            seconds, _ = run_command("-m", "unfold", "solve", *files.split(), *keys.split())
            codes = np.load(f"{folder}/x.npy").reshape(len(pixels), -1)
            abundances = np.add.reduceat(codes, np.cumsum((0, *JASPER_CLASSES[:-1])), 1)
            abundances /= abundances.sum(1, keepdims=True)
            rows.append([f"`{keys}`", f"{seconds:.1f}", f"{np.sqrt(np.mean((abundances - reference) ** 2)):.3f}"])
    fill("gallery.md", "unmixing", markdown(rows))


if __name__ == "__main__":
    parts = [scans, black_hole, pictures, unmixing]
    warnings.simplefilter("ignore")
    run_parts(parts, parse_arguments(__doc__, parts, "mri", "m87", "jasper", required=True))
