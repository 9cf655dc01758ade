"""An interferometer's measurements, from the Event Horizon Telescope's CSV form."""

from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.text import numbers_of, read_sheet

COLUMNS = "time, two stations, u, v, amplitude, phase in degrees and σ"
#: A pause of more hours than this ends a scan, as does this length.
PAUSE, LONGEST_SCAN = 0.0165, 0.25


class Visibilities(NamedTuple):
    """One entry for each baseline in each scan, with the lower station first."""

    stations: list[str]
    scan: np.ndarray
    first: np.ndarray
    second: np.ndarray
    #: In wavelengths, towards the east and the north.
    u: np.ndarray
    v: np.ndarray
    values: np.ndarray
    sigma: np.ndarray

    def select(self, rows: np.ndarray) -> "Visibilities":
        return Visibilities(self.stations, *(np.asarray(column)[rows] for column in self[1:]))

    def triangles(self) -> np.ndarray:
        """Rows ij, jk and ik of each triangle of stations in a scan."""
        rows = {key: row for row, key in enumerate(zip(self.scan, self.first, self.second, strict=True))}
        sides = [
            [rows.get((scan, *pair), -1) for pair in ((i, j), (j, k), (i, k))]
            for scan in np.unique(self.scan)
            for i, j, k in combinations(np.union1d(self.first[self.scan == scan], self.second[self.scan == scan]), 3)
        ]
        return np.array([triangle for triangle in sides if min(triangle) >= 0], int).reshape(-1, 3)


def read_visibilities(path: Path) -> Visibilities:
    """Averaged over each scan."""
    if not path.is_file():
        raise InputError(f"{path} does not exist: give a CSV file of {COLUMNS}.")
    sheet = read_sheet(path, path.read_bytes())
    if sheet.width != 8:
        raise InputError(f"{path} has {sheet.width} columns: give the EHT's 8, which are {COLUMNS}.")
    table = numbers_of(path, sheet, sheet.rows, [0, 3, 4, 5, 6, 7])
    is_sound = np.isfinite(table).all(1) & (table[:, -1].real > 0) & ~table.imag.any(1)
    is_sound &= [row.cells[1] != row.cells[2] for row in sheet.rows]
    if not is_sound.all():
        line = sheet.rows[is_sound.argmin()].line
        raise InputError(f"{path}: row {line} needs two stations, finite numbers and a σ above 0. Mend or remove it.")
    hours, u, v, amplitude, degrees, sigma = table.T
    stations, ends = np.unique([row.cells[1:3] for row in sheet.rows], return_inverse=True)
    ends = ends.reshape(-1, 2)
    sign = np.where(ends[:, 0] < ends[:, 1], 1, -1)
    values = amplitude * np.exp(1j * sign * np.radians(degrees))
    keys, groups = np.unique(np.column_stack([_scans(hours), np.sort(ends)]), axis=0, return_inverse=True)
    weights = np.bincount(groups.ravel(), sigma**-2)

    def mean(column: np.ndarray) -> np.ndarray:
        return np.bincount(groups.ravel(), column * sigma**-2) / weights

    averaged = mean(values.real) + 1j * mean(values.imag)
    scan, first, second = keys.T
    return Visibilities(stations.tolist(), scan, first, second, mean(sign * u), mean(sign * v), averaged, weights**-0.5)


def _scans(hours: np.ndarray) -> np.ndarray:
    times, places = np.unique(hours, return_inverse=True)
    numbers = np.zeros(len(times), int)
    began = times[0]
    for index in range(1, len(times)):
        is_new = times[index] - times[index - 1] > PAUSE or times[index] - began > LONGEST_SCAN
        began = times[index] if is_new else began
        numbers[index] = numbers[index - 1] + is_new
    return numbers[places]


def closure_chi_squared(data: Visibilities, model: np.ndarray) -> float:
    """The mean over all triangles of 2(1 − cos Δφ)/σ², for the sum φ of the phases around one. NaN without any."""
    sides = data.triangles()
    if not len(sides):
        return float("nan")
    difference = np.angle(data.values * model.conj())[sides] @ [1, 1, -1]
    variance = ((data.sigma / abs(data.values).clip(1e-300))[sides] ** 2).sum(1)
    return float(np.mean(2 * (1 - np.cos(difference)) / variance))
