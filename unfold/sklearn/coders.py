"""Transformers from samples to sparse codes. As in scikit-learn, a dictionary has its atoms in rows."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

import unfold
from unfold.api.learn_dictionary import new_learner, pool_of
from unfold.dictionaries.learner import Settings
from unfold.errors import InputError
from unfold.networks.saving import shipped
from unfold.problems import L1, Problem
from unfold.problems.problem import dictionary, is_nonnegative

_FLOATS = [np.float64, np.float32]


def _are_same(fitted: Problem, wanted: Problem) -> bool:
    """Whether `set_params` has left the problem as it was. A network holds its dictionary in single precision."""
    first, second = (dictionary(problem).matrix.float() for problem in (fitted, wanted))
    return fitted.lam == wanted.lam and is_nonnegative(fitted) == is_nonnegative(wanted) and first.equal(second)


class _Coder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    def _atoms(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def n_components_(self) -> int:
        """The number of atoms."""
        return len(self._atoms())

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that the codes `X` stand for."""
        return np.asarray(X) @ self._atoms()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class LearnedSparseCoder(_Coder):
    """Stands in for `SparseCoder` with a Lasso algorithm: c minimises ½‖x − c·dictionary‖² + transform_alpha·‖c‖₁.

    It needs no `fit`. That trains a network on the samples, whose codes the exact solver then finishes.

    Args:
        dictionary: (n_components, n_features). None is the DCT basis, which needs a `fit`.
        transform_alpha: λ. None is 1.
        positive_code: Keep the codes at 0 or above.
        model: The network that `fit` trains.
        layers: Its number of layers.
        max_steps: Its training steps.
        tol: Each code's relative duality gap. None gives the network's own codes, or unfitted those of `any_lasso`.
        random_state: For the training batches.

    Raises:
        InputError: The dictionary does not fit the samples.

    Examples:
        >>> from unfold.sklearn import LearnedSparseCoder
        >>> LearnedSparseCoder(np.eye(2), tol=1e-8).transform([[3.0, 0.5]])
        array([[2., 0.]])
    """

    positive_code = False  # for an estimator that was pickled without it

    def __init__(
        self,
        dictionary: Any = None,
        *,
        transform_alpha: float | None = 1.0,
        positive_code: bool = False,
        model: str = "lfista",
        layers: int = 16,
        max_steps: int = 1000,
        tol: float | None = 1e-6,
        random_state: int | None = 0,
    ) -> None:
        self.dictionary = dictionary
        self.transform_alpha = transform_alpha
        self.positive_code = positive_code
        self.model = model
        self.layers = layers
        self.max_steps = max_steps
        self.tol = tol
        self.random_state = random_state

    def _atoms(self) -> np.ndarray:
        check_is_fitted(self)
        if self.dictionary is None:
            return dictionary(self.network_.problem).matrix.numpy().T
        return np.asarray(self.dictionary)

    def _problem(self, atoms: np.ndarray, X: np.ndarray) -> Problem:
        if atoms.shape[1:] != X.shape[1:]:
            raise InputError(f"the dictionary has shape {atoms.shape}: give (n_components, {X.shape[1]}).")
        lam = 1.0 if self.transform_alpha is None else self.transform_alpha
        return Problem(atoms.T, penalty=L1(nonnegative=self.positive_code), lam=lam)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train a network on the samples `X`."""
        from scipy.fft import dct

        X = validate_data(self, X, dtype=_FLOATS, ensure_min_samples=3)
        is_given = self.dictionary is not None
        atoms = np.asarray(self.dictionary) if is_given else dct(np.eye(X.shape[1]), axis=0, norm="ortho")
        problem = self._problem(atoms, X)
        # Samples whose code is zero teach nothing, and any network already gets them right.
        correlations = X @ atoms.T
        useful = np.unique(X[(correlations if self.positive_code else abs(correlations)).max(1) > problem.lam], axis=0)
        if len(useful) < 3:
            self.network_ = unfold.Network.named(self.model, problem, layers=self.layers)
            return self
        self.network_ = unfold.train(
            unfold.Data(signals=useful, layout="rows"),
            self.model,
            problem=problem,
            layers=self.layers,
            seed=check_random_state(self.random_state).randint(2**31),
            trainer={"max_steps": self.max_steps, "enable_progress_bar": False},
            evaluation=False,
        ).network
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The codes of the samples `X`."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_FLOATS, reset=False)
        problem = self._problem(self._atoms(), X)
        network = self.network_ if hasattr(self, "network_") and _are_same(self.network_.problem, problem) else None
        if self.tol is None:
            return (network or unfold.load(shipped()["any_lasso"]).on(problem)).encode(X)
        exact = X.astype(float)  # single precision cannot hold a small gap
        solution = unfold.solve(problem, exact, tol=self.tol) if network is None else network.solve(exact, self.tol)
        return solution.x.astype(X.dtype)

    def __sklearn_is_fitted__(self) -> bool:
        return self.dictionary is not None or hasattr(self, "network_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = self.dictionary is None
        return tags


class DictionaryLearner(_Coder):
    """Stands in for `MiniBatchDictionaryLearning`, with `unfold.learn_dictionary` and exact Lasso codes.

    Args:
        n_components: The number of atoms. None is the number of features.
        alpha: λ for learning.
        n_nonzero_coefs: In place of `alpha`: the mean number of nonzeros in a code.
        transform_alpha: λ for `transform`. None is the one that was learned with, `alpha_`.
        positive_code: Keep the codes at 0 or above.
        positive_dict: The same for the atoms.
        dict_init: (n_components, n_features), to begin with.
        batch_size: The samples in one step.
        max_steps: The most steps. `n_steps_` tells how many it took.
        random_state: For the start and the batches.

    Raises:
        InputError: The samples are all zero, or every code is zero at this `alpha`.

    Examples:
        >>> from unfold.sklearn import DictionaryLearner
        >>> X = np.random.default_rng(0).normal(size=(100, 4))
        >>> DictionaryLearner(6, alpha=0.5).fit(X).components_.shape
        (6, 4)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 0.1,
        n_nonzero_coefs: float | None = None,
        transform_alpha: float | None = None,
        positive_code: bool = False,
        positive_dict: bool = False,
        dict_init: Any = None,
        batch_size: int = 512,
        max_steps: int = 2000,
        random_state: int | None = 0,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.n_nonzero_coefs = n_nonzero_coefs
        self.transform_alpha = transform_alpha
        self.positive_code = positive_code
        self.positive_dict = positive_dict
        self.dict_init = dict_init
        self.batch_size = batch_size
        self.max_steps = max_steps
        self.random_state = random_state

    def _atoms(self) -> np.ndarray:
        check_is_fitted(self)
        return self.components_

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn `components_` from the samples `X`."""
        X = validate_data(self, X, dtype=_FLOATS)
        start = None if self.dict_init is None else np.asarray(self.dict_init).T
        usual_count = X.shape[1] if start is None else start.shape[-1]
        settings = Settings(
            atoms=usual_count if self.n_components is None else self.n_components,
            lam=self.alpha if self.n_nonzero_coefs is None else None,
            nonzeros=self.n_nonzero_coefs,
            nonnegative_codes=self.positive_code,
            nonnegative_atoms=self.positive_dict,
            batch_size=self.batch_size,
            max_steps=self.max_steps,
            seed=check_random_state(self.random_state).randint(2**31),
        )
        learner = new_learner(pool_of(X, settings.seed), settings, start)
        self.components_ = learner.run().T.astype(X.dtype)
        self.alpha_ = learner.lam
        self.n_steps_ = learner.steps
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The exact codes of the samples `X`."""
        lam = self.transform_alpha
        problem = Problem(
            self._atoms().T, penalty=L1(nonnegative=self.positive_code), lam=self.alpha_ if lam is None else lam
        )
        return unfold.solve(problem, validate_data(self, X, dtype=_FLOATS, reset=False)).x
