"""Everything a plugin imports. The names exported here are public."""

from studyrunner.errors import StudyError, require, unknown
from studyrunner.messages import progress, warn
from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.assignment import Assignment
from studyrunner.plugin.data.follow_up import FollowUp
from studyrunner.plugin.data.neighbourhoods import Neighbourhoods, NeighbourPanel
from studyrunner.plugin.data.network import EdgeColumns, LinkList, Network, check_link_count
from studyrunner.plugin.data.sample import Coordinates, Covariates, Sample, Units
from studyrunner.plugin.data.structure import Groups
from studyrunner.plugin.demands import Demands
from studyrunner.plugin.description import Description, Reference
from studyrunner.plugin.kinds.allocation import Allocation, IndependentAllocation
from studyrunner.plugin.kinds.clustering import Clustering
from studyrunner.plugin.kinds.design import Design, Population, Renewal
from studyrunner.plugin.kinds.estimator import Estimator, EstimatorModel, LeftOut, Linearization
from studyrunner.plugin.kinds.f_alpha import FAlpha, Policy
from studyrunner.plugin.kinds.inference import Estimation, Inference, Uncertainty, UnitInfluence
from studyrunner.plugin.kinds.neighbours import Neighbours
from studyrunner.plugin.kinds.program import Program, Uptake
from studyrunner.plugin.kinds.propensity import (
    Choices,
    Dependence,
    FittedPropensity,
    Propensity,
    PropensityModel,
    PropensitySummary,
)
from studyrunner.plugin.kinds.response import Response, ResponseDirections, ResponseModel
from studyrunner.plugin.kinds.sensitivity import Benchmarks, Confounder, Sensitivity
from studyrunner.plugin.kinds.slopes import OwnError, Slopes
from studyrunner.plugin.laws.allocation_law import AllocationLaw, IndependentLaw
from studyrunner.plugin.laws.counterfactual import Counterfactual, TrialArms
from studyrunner.plugin.laws.neighbourhood_law import MixtureLaw, NeighbourhoodLaw
from studyrunner.plugin.laws.weights import Weights
from studyrunner.plugin.means import BY_TREATMENT, Mean
from studyrunner.plugin.options import BinaryColumn, Formula, InputFile, LabelColumn, NumberColumn, column_code
from studyrunner.plugin.registration import register
from studyrunner.plugin.reuse import built_in

__all__ = [
    "BY_TREATMENT",
    "Allocation",
    "AllocationLaw",
    "Array",
    "Assignment",
    "Benchmarks",
    "BinaryColumn",
    "Choices",
    "Clustering",
    "Confounder",
    "Coordinates",
    "Counterfactual",
    "Covariates",
    "Demands",
    "Dependence",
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
    "InputFile",
    "LabelColumn",
    "LeftOut",
    "Linearization",
    "LinkList",
    "Mean",
    "MixtureLaw",
    "NeighbourPanel",
    "NeighbourhoodLaw",
    "Neighbourhoods",
    "Neighbours",
    "Network",
    "NumberColumn",
    "OwnError",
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
    "Slopes",
    "StudyError",
    "TrialArms",
    "Uncertainty",
    "UnitInfluence",
    "Units",
    "Uptake",
    "Weights",
    "built_in",
    "check_link_count",
    "column_code",
    "progress",
    "register",
    "require",
    "unknown",
    "warn",
]
