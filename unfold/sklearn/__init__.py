"""scikit-learn estimators. They need the `sklearn` extra."""

from unfold.sklearn.coders import DictionaryLearner, LearnedSparseCoder
from unfold.sklearn.cross_validated import SparseClassifierCV, SparseRegressorCV
from unfold.sklearn.linear import SparseClassifier, SparseRegressor

__all__ = [
    "DictionaryLearner",
    "LearnedSparseCoder",
    "SparseClassifier",
    "SparseClassifierCV",
    "SparseRegressor",
    "SparseRegressorCV",
]
