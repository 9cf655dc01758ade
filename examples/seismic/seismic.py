"""Deconvolution of a seismic section: the wavelet as a function, and pieces of reflectivity from a file."""

import numpy as np
import torch


def convolve(x, frequency=30.0, interval=0.002):
    """A Ricker wavelet down each trace of (batch, depth, traces)."""
    depth = x.shape[1]
    phase = (torch.pi * frequency * interval * depth * torch.fft.fftfreq(depth, dtype=x.dtype)) ** 2
    spectrum = torch.fft.rfft((1 - 2 * phase) * torch.exp(-phase))
    return torch.fft.irfft(torch.fft.rfft(x, dim=1) * spectrum[:, None], depth, dim=1)


def pieces(file, shape=(128, 32)):
    """For each of the file's arrays train, validation and test: overlapping pieces with reflectors, at unit rms."""
    parts = {}
    for name, section in np.load(file).items():
        cut = np.lib.stride_tricks.sliding_window_view(section.astype("f"), shape)[::32, ::8].reshape(-1, *shape)
        cut = cut[np.count_nonzero(cut, axis=(1, 2)) > shape[1]]
        parts[name] = cut / np.sqrt((cut**2).mean((1, 2), keepdims=True))
    return parts
