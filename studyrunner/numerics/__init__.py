"""Array-to-array numerics that plugins share. The names exported here are public."""

from studyrunner.numerics.basis import Basis, independent_columns
from studyrunner.numerics.clusters import Array, Clusters, Panel
from studyrunner.numerics.dependence import DependentPairs, Paths
from studyrunner.numerics.logistic import expit, logit, softplus, solve_intercept
from studyrunner.numerics.newton import Optimum, differentiate, maximize, maximize_together
from studyrunner.numerics.roots import solve_increasing

__all__ = [
    "Array",
    "Basis",
    "Clusters",
    "DependentPairs",
    "Optimum",
    "Panel",
    "Paths",
    "differentiate",
    "expit",
    "independent_columns",
    "logit",
    "maximize",
    "maximize_together",
    "softplus",
    "solve_increasing",
    "solve_intercept",
]
