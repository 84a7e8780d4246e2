"""Coordinate descent for f(Ax) + g(x): linear models, and block descent on a function of your own."""

from .boosting import AdaBoost
from .functions import minimize
from .logistic import LogisticRegression
from .regression import NNLS, ElasticNet, GroupLasso, Lasso, LeastSquares, MultiTaskLasso, lasso_path
from .svm import LinearSVC

__all__ = [
    "NNLS",
    "AdaBoost",
    "ElasticNet",
    "GroupLasso",
    "Lasso",
    "LeastSquares",
    "LinearSVC",
    "LogisticRegression",
    "MultiTaskLasso",
    "lasso_path",
    "minimize",
]
