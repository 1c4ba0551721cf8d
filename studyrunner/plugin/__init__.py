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
from studyrunner.plugin.design import Design, Population, Renewal
from studyrunner.plugin.estimator import Estimator, EstimatorModel, LeftOut, Linearization
from studyrunner.plugin.f_alpha import FAlpha, Policy
from studyrunner.plugin.follow_up import FollowUp
from studyrunner.plugin.inference import Estimation, Inference, Uncertainty, UnitInfluence
from studyrunner.plugin.law import AllocationLaw, IndependentLaw
from studyrunner.plugin.means import BY_TREATMENT, Mean
from studyrunner.plugin.neighbourhood_law import MixtureLaw, NeighbourhoodLaw
from studyrunner.plugin.neighbourhoods import Neighbourhoods, NeighbourPanel
from studyrunner.plugin.neighbours import Neighbours
from studyrunner.plugin.network import EdgeColumns, Network, check_link_count
from studyrunner.plugin.program import Program, Uptake
from studyrunner.plugin.propensity import Choices, FittedPropensity, Propensity, PropensityModel, PropensitySummary
from studyrunner.plugin.registration import register
from studyrunner.plugin.response import Response, ResponseDirections, ResponseModel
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
    "EdgeColumns",
    "Estimation",
    "Estimator",
    "EstimatorModel",
    "FAlpha",
    "FittedPropensity",
    "FollowUp",
    "Formula",
    "Groups",
    "IndependentAllocation",
    "IndependentLaw",
    "Inference",
    "LabelColumn",
    "LeftOut",
    "Linearization",
    "Mean",
    "MixtureLaw",
    "NeighbourPanel",
    "NeighbourhoodLaw",
    "Neighbourhoods",
    "Neighbours",
    "Network",
    "NumberColumn",
    "Plugin",
    "Policy",
    "Population",
    "Program",
    "Propensity",
    "PropensityModel",
    "PropensitySummary",
    "Reference",
    "Renewal",
    "Response",
    "ResponseDirections",
    "ResponseModel",
    "Sample",
    "Sensitivity",
    "StudyError",
    "TrialArms",
    "Uncertainty",
    "UnitInfluence",
    "Units",
    "Uptake",
    "Weights",
    "check_link_count",
    "column_code",
    "progress",
    "register",
    "require",
    "unknown",
    "warn",
]
