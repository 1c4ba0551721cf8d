"""Everything a plugin imports. The names exported here are public."""

from studyrunner.errors import StudyError, require, unknown
from studyrunner.messages import progress, warn
from studyrunner.numerics import Array
from studyrunner.plugin.allocation import Allocation, IndependentAllocation
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.clustering import Clustering
from studyrunner.plugin.columns import BinaryColumn, Formula, LabelColumn, NumberColumn, column_code
from studyrunner.plugin.counterfactual import Counterfactual, TrialArms
from studyrunner.plugin.description import Description, Reference
from studyrunner.plugin.design import Design, Population
from studyrunner.plugin.estimator import Estimator, EstimatorModel, Linearization
from studyrunner.plugin.f_alpha import FAlpha, Policy
from studyrunner.plugin.inference import Estimation, Inference, Uncertainty
from studyrunner.plugin.law import AllocationLaw, IndependentLaw
from studyrunner.plugin.means import BY_TREATMENT, Mean
from studyrunner.plugin.program import Program, Uptake
from studyrunner.plugin.propensity import Choices, FittedPropensity, Propensity, PropensityModel, PropensitySummary
from studyrunner.plugin.registration import register
from studyrunner.plugin.response import Response, ResponseModel
from studyrunner.plugin.sample import Coordinates, Covariates, Sample, Units
from studyrunner.plugin.sensitivity import Benchmarks, Confounder, Sensitivity
from studyrunner.plugin.structure import Groups
from studyrunner.plugin.weights import Weights

__all__ = [
    "BY_TREATMENT",
    "Allocation",
    "AllocationLaw",
    "Array",
    "Benchmarks",
    "BinaryColumn",
    "Choices",
    "Clustering",
    "Confounder",
    "Coordinates",
    "Counterfactual",
    "Covariates",
    "Description",
    "Design",
    "Estimation",
    "Estimator",
    "EstimatorModel",
    "FAlpha",
    "FittedPropensity",
    "Formula",
    "Groups",
    "IndependentAllocation",
    "IndependentLaw",
    "Inference",
    "LabelColumn",
    "Linearization",
    "Mean",
    "NumberColumn",
    "Plugin",
    "Policy",
    "Population",
    "Program",
    "Propensity",
    "PropensityModel",
    "PropensitySummary",
    "Reference",
    "Response",
    "ResponseModel",
    "Sample",
    "Sensitivity",
    "StudyError",
    "TrialArms",
    "Uncertainty",
    "Units",
    "Uptake",
    "Weights",
    "column_code",
    "progress",
    "register",
    "require",
    "unknown",
    "warn",
]
