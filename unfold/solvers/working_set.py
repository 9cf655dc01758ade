"""Sparse linear models of any width, by Newton steps on a working set of columns.

Each round measures the duality gap over all columns, keeps the support and the columns that are nearest to entering
it, and minimises the loss's quadratic model on those alone: by the active set, or on many sparse columns by sweeps.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels import kernel
from unfold.solvers.columns import Columns
from unfold.solvers.exact import solve_on_gram
from unfold.solvers.families import Gaussian
from unfold.solvers.solution import Status

#: A round adds as many columns as the support has, but at least this many, if their pull is this share of their cost.
LEAST_ADDED, NEAR = 64, 0.95
#: The active set takes up to so many columns.
MOST_EXACT = 3000
#: Steps stay on one working set until its own gap is this share of the last gap over all columns.
INNER_SHARE = 3e-3
#: Sweeps end when they gain a share in this range of the first one's gain.
LEAST_SHARE, MOST_SHARE = 1e-6, 0.03
#: After so many, the columns are too alike for them.
MOST_SWEEPS = 300
HALVINGS = 50
#: A fit ends after so many rounds in which rounding has hidden any progress.
PATIENCE = 6


class Fits(NamedTuple):
    """With a row, or an entry, for each λ."""

    x: ndarray
    intercepts: ndarray
    gaps: ndarray
    rounds: ndarray
    statuses: ndarray


class Point(NamedTuple):
    x: ndarray
    intercept: float
    #: The prediction, its loss, and the loss's means there.
    z: ndarray
    loss: float
    means: ndarray


class Model(NamedTuple):
    """The loss's slope and curvature at each sample, and its pull on each column once the intercept has moved."""

    slopes: ndarray
    curvatures: ndarray
    pull: ndarray
    shift: float
    #: Whether the pull is known on all columns, or only on the last working set.
    is_whole: bool


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    """Minimise Σ weightᵢ·loss((Ax)ᵢ + intercept + offsetᵢ, yᵢ) + λ·Σ (l1ⱼ·|xⱼ| + ½·ridgeⱼ·xⱼ²).

    An infinite `l1` keeps a column out. Without any penalty there is no gap, and the Newton step's gain stands for it.
    """

    columns: Columns
    family: Gaussian
    weights: ndarray
    l1: ndarray
    ridge: ndarray
    nonnegative: bool = False
    has_intercept: bool = False
    offset: ndarray | float = 0.0

    def lam_max(self, y: ndarray) -> float:
        """The least λ at which all coefficients are zero, to the first Newton step of an intercept beside an offset."""
        return float(self._strengths(self._model(self._point(y, None), y)).max(initial=0))

    def fit(self, y: ndarray, lams: ndarray, tol: float, max_iter: int, start: ndarray | None = None) -> Fits:
        """For each of the falling `lams`, from the solution before, to a relative gap of `tol`."""
        n = self.columns.shape[1]
        fits = Fits(np.zeros((len(lams), n)), *np.zeros((2, len(lams))), *np.zeros((2, len(lams)), int))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"), kernel("compiling").announced():
            point = self._point(y, start)
            model = self._model(point, y)
            is_chained = start is None and self._chain(point, model, lams, fits)
            for index, lam in enumerate(lams):
                if is_chained and fits.gaps[index] <= tol:
                    continue
                if is_chained:
                    point = self._point(y, fits.x[index])
                    model = self._model(point, y)
                point, model, *ending = self._descend(point, model, y, lam, tol, max_iter)
                fits.x[index] = point.x
                fits.intercepts[index] = point.intercept
                fits.gaps[index], fits.rounds[index], fits.statuses[index] = ending
        if self.columns.centre is not None:
            fits.intercepts[:] -= fits.x @ self.columns.centre
        return fits

    def _chain(self, zero: Point, model: Model, lams: ndarray, fits: Fits) -> bool:
        """A Lasso's path on a matrix that is not wide visits most columns, so one Gram matrix and factor serve it."""
        m, n = self.columns.shape
        is_lasso = type(self.family) is Gaussian and not self.ridge.any() and lams.all()
        if not (is_lasso and len(lams) > 4 and 0 < n <= min(max(3 * m, 256), MOST_EXACT)) or (
            self.columns.is_sparse and n > 256
        ):
            return False
        gram = self.columns.gram(np.arange(n), self.weights, self.has_intercept)
        above, below = self._costs(slice(None), 1.0)
        fits.x[:], fits.rounds[:], fits.gaps[:] = solve_on_gram(
            gram, model.pull, 2 * zero.loss, above, below, zero.x, lams
        )
        if self.has_intercept:
            fits.intercepts[:] = zero.intercept - fits.x @ self.columns.correlations(self.weights) / self.weights.sum()
        return True

    def _point(self, y: ndarray, start: ndarray | None) -> Point:
        x = np.zeros(self.columns.shape[1]) if start is None else start.clip(0 if self.nonnegative else -np.inf)
        support = np.flatnonzero(x)
        z = self.offset + (self.columns.times(support, x[support]) if len(support) else np.zeros(len(y)))
        intercept = 0.0
        if self.has_intercept:
            mean, fitted = (self.weights @ values / self.weights.sum() for values in (y, self.family.losses(z, y)[1]))
            intercept = self.family.link(mean) - self.family.link(fitted)
        return self._at(x, intercept, z + intercept, y)

    def _at(self, x: ndarray, intercept: float, z: ndarray, y: ndarray) -> Point:
        losses, means = self.family.losses(z, y)
        return Point(x, intercept, z, _dot(self.weights, losses), means)

    def _model(self, point: Point, y: ndarray, working: ndarray | None = None) -> Model:
        slopes = self.weights * (point.means - y)
        curvatures = self.weights * self.family.variances(point.means)
        shift = -slopes.sum() / curvatures.sum() if self.has_intercept else 0.0
        slopes += shift * curvatures  # a dual point must sum to zero beside an intercept
        return Model(slopes, curvatures, self.columns.correlations(-slopes, working), shift, working is None)

    def _objective(self, point: Point, lam: float) -> float:
        return point.loss + lam * kernel("ranking").penalty(point.x, self.l1, self.ridge)

    def _costs(self, working: ndarray | slice, lam: float) -> tuple[ndarray, ndarray]:
        above = lam * self.l1[working] if lam else np.where(np.isinf(self.l1[working]), np.inf, 0)
        return above, np.full_like(above, np.inf) if self.nonnegative else above

    def _strengths(self, model: Model) -> ndarray:
        return kernel("ranking").strengths_of(model.pull, self.l1, self.nonnegative)

    def _descend(
        self, point: Point, model: Model, y: ndarray, lam: float, tol: float, max_iter: int
    ) -> tuple[Point, Model, float, int, Status]:
        gain = best = whole_gap = np.inf
        is_coherent = False
        rounds = idle = 0
        objective = self._objective(point, lam)
        while True:
            strengths = self._strengths(model)
            is_over = idle >= PATIENCE or rounds == max_iter or not math.isfinite(objective)
            wanted = np.inf if is_over or not tol else tol * objective
            gap = self._gap(point, model, y, lam, strengths, wanted) if lam else 1e3 * gain
            gap = gap / objective if gap and objective else 0.0
            if not model.is_whole and (is_over or idle or gap <= max(tol, INNER_SHARE * whole_gap)):
                model = model._replace(pull=self.columns.correlations(-model.slopes), is_whole=True)
                continue
            if gap <= tol or is_over:
                ending = Status.PRECISION if idle >= PATIENCE else Status.MAX_ITER
                status = Status.DIVERGED if not np.isfinite(objective) else Status.CONVERGED if gap <= tol else ending
                return point, model, gap, rounds, status
            whole_gap = gap if model.is_whole else whole_gap
            size = np.count_nonzero(point.x)
            count = max(LEAST_ADDED, size) if lam else len(strengths)
            working = kernel("ranking").choose(point.x, strengths, NEAR * lam, count)
            # A Newton step squares the gap at best, so its model is solved no further than that, or than `tol` needs.
            share = min(max(max(3 * gap, tol / gap) ** 2, LEAST_SHARE), MOST_SHARE) if gap < 1 else MOST_SHARE
            target, sweeps = self._minimise_model(point, model, working, lam, is_coherent, share)
            is_coherent |= sweeps == MOST_SWEEPS
            point, objective, gain = self._line_search(point, model, y, working, target, lam, objective)
            gain = 0.0 if not lam and point.loss <= 1e-28 * _dot(self.weights * y, y) else gain  # an exact fit
            idle = 0 if whole_gap < 0.9 * best or gain > 1e-15 * objective else idle + 1
            best = min(best, whole_gap)
            # A step on least squares is exact, and one that has filled its working set was far from the solution.
            has_settled = lam and np.count_nonzero(target) < size + LEAST_ADDED // 4 + size // 8
            stays = has_settled and (sweeps or type(self.family) is not Gaussian) and self.columns.is_few(working)
            model = self._model(point, y, working if stays else None)
            rounds += 1

    def _gap(self, point: Point, model: Model, y: ndarray, lam: float, strengths: ndarray, wanted: float) -> float:
        """The penalty's share, then the loss's, which is dearer, and is left out while the first is over `wanted`."""
        gap, scale = kernel("ranking").slack(point.x, model.pull, strengths, self.l1, self.ridge, lam)
        if gap > wanted:
            return gap
        dual = y + scale * model.slopes / self.weights
        return max(gap + _dot(self.weights, self.family.divergences(dual, point.means)), 0.0)

    def _minimise_model(
        self, point: Point, model: Model, working: ndarray, lam: float, is_coherent: bool, share: float
    ) -> tuple[ndarray, int]:
        """The coefficients on the working set, and the sweeps that they took."""
        x = point.x[working]
        if not len(working):
            return x, 0
        above, below = self._costs(working, lam)
        ridge = lam * self.ridge[working]
        if len(working) <= MOST_EXACT and (is_coherent or not (self.columns.is_sparse and lam)):
            gram = self.columns.gram(working, model.curvatures, self.has_intercept)
            c = gram @ x + model.pull[working]
            energy = x @ (c + model.pull[working]) + 2 * point.loss
            gram[np.diag_indices(len(x))] += ridge
            return solve_on_gram(gram, c, abs(energy), above, below, x, np.ones(1))[0][0], 0
        arguments = (model.pull[working], model.curvatures, above, below, ridge, self.has_intercept, share, MOST_SWEEPS)
        return x, kernel("sweeps").sweep(*self.columns.by_columns(working), x, *arguments)

    def _line_search(
        self, point: Point, model: Model, y: ndarray, working: ndarray, target: ndarray, lam: float, objective: float
    ) -> tuple[Point, float, float]:
        """The first of the halved steps that lowers the objective, its objective, and what the whole step promised."""
        before = point.x[working]
        move = self.columns.times(working, target - before)
        shift = model.shift - _dot(model.curvatures, move) / model.curvatures.sum() if self.has_intercept else 0.0
        move += shift
        promise = _dot(model.curvatures * move, move)
        for halvings in range(HALVINGS):
            length = 0.5**halvings
            x = point.x.copy()
            x[working] = before + length * (target - before) if halvings else target
            trial = self._at(x, point.intercept + length * shift, point.z + length * move, y)
            if (reached := self._objective(trial, lam)) <= objective * (1 + 1e-14):
                return trial, reached, promise
        return point, objective, 0.0


def _dot(first: ndarray, second: ndarray) -> float:
    """For a long one BLAS would wake its threads, and they would then spin beside the kernels."""
    return float(first @ second if len(first) < 10_000 else np.einsum("i,i", first, second))
