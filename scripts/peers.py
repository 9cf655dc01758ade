"""SPAMS, scikit-learn and PyLops, each set up to be as fast as it can. Each function returns an encoder."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import pylops
import spams
import torch
from sklearn.decomposition import sparse_encode
from threadpoolctl import ThreadpoolController

Encoder = Callable[[np.ndarray], np.ndarray]
BLAS = ThreadpoolController().select(user_api="blas")


def spams_lasso(A: np.ndarray, lam: float, nonnegative: bool = False) -> Encoder:
    D = np.asfortranarray(A)
    with BLAS.limit(limits=1):
        gram = np.asfortranarray(D.T @ D)  # its Gram interface spares it the set-up at each call
    options = {"lambda1": lam, "pos": nonnegative, "numThreads": torch.get_num_threads()}

    def encode(b: np.ndarray) -> np.ndarray:
        # After a threaded product, NumPy's threads would spin against those of SPAMS, and cost it far more.
        with BLAS.limit(limits=1) if len(b) > 1 else nullcontext():
            correlations = b @ D
        return spams.lasso(b.T, Q=gram, q=correlations.T, **options)

    return encode


def spams_omp(A: np.ndarray, residual: float) -> Encoder:
    """Stops at this share of each signal's energy."""
    D = np.asfortranarray(A)

    def encode(b: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(b, axis=1).clip(1e-30)  # SPAMS takes one noise energy, so the signals get one length
        x = spams.omp((b / lengths[:, None]).T, D, eps=residual, numThreads=torch.get_num_threads())
        x.data *= np.repeat(lengths, np.diff(x.indptr))
        return x

    return encode


def best_residual(A: np.ndarray, b: np.ndarray, truth: np.ndarray, snr_db: float | None) -> float:
    """Where OMP does best to stop on these signals: near the noise's share, or float32's resolution."""
    shares = [1e-6, 6e-7, 4e-7] if snr_db is None else [factor * 10 ** (-snr_db / 10) for factor in (1, 0.9, 0.8)]
    return min(shares, key=lambda share: np.sum((spams_omp(A, share)(b).toarray().T - truth) ** 2))


def sklearn_lasso(A: np.ndarray, lam: float) -> Encoder:
    gram = A.T @ A
    return lambda b: sparse_encode(b, A.T, gram=gram, algorithm="lasso_cd", alpha=lam)


def pylops_fista(A: np.ndarray, lam: float) -> Encoder:
    step = float(1 / np.linalg.norm(A, 2) ** 2)

    def encode(b: np.ndarray) -> np.ndarray:
        operator = pylops.MatrixMult(A, otherdims=(len(b),), dtype=A.dtype)
        x, *_ = pylops.optimization.sparsity.fista(operator, b.T.ravel(), niter=100, eps=2 * lam, alpha=step, tol=0)
        return x.reshape(-1, len(b)).T

    return encode


def dense(x: np.ndarray) -> np.ndarray:
    """Codes in rows. SPAMS has them in columns, and is not timed on turning them."""
    return np.asarray(x.toarray().T if hasattr(x, "toarray") else x, float)
