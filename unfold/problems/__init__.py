"""Operators, losses and penalties. A problem is the three together."""

from unfold.problems.constraints import Ball, Box, NoPenalty, Simplex
from unfold.problems.fourier import Convolution, ConvolutionalDictionary, Fourier, MultiCoilFourier
from unfold.problems.linear import Linear
from unfold.problems.losses import LeastSquares, Logistic, Loss, Poisson
from unfold.problems.nonuniform import NonUniformFourier
from unfold.problems.nuclear import NuclearNorm
from unfold.problems.operators import Crop, Dense, Mask, Operator
from unfold.problems.penalties import L1, ElasticNet, GroupLasso, Penalty, SquaredL2, TransformL1
from unfold.problems.problem import Lasso, Problem
from unfold.problems.radon import Radon
from unfold.problems.total_variation import TotalVariation
from unfold.problems.transforms import DCT, Wavelet

__all__ = [
    "DCT", "L1", "Ball", "Box", "Convolution", "ConvolutionalDictionary", "Crop", "Dense", "ElasticNet", "Fourier",
    "GroupLasso", "Lasso", "LeastSquares", "Linear", "Logistic", "Loss", "Mask", "MultiCoilFourier", "NoPenalty",
    "NonUniformFourier", "NuclearNorm", "Operator", "Penalty", "Poisson", "Problem", "Radon", "Simplex",
    "SquaredL2", "TotalVariation", "TransformL1", "Wavelet",
]  # fmt: skip
