"""The report's figures, as functions from a results dataset to a matplotlib Figure."""

from studyrunner.report.figures.arms import arm_effect, arm_outcome
from studyrunner.report.figures.confounders import confounder_contour, confounder_curve, effect_by_margin
from studyrunner.report.figures.diagnostics import (
    balance,
    coverage,
    effective_clusters,
    mean_weight,
    spillover_balance,
)
from studyrunner.report.figures.effects import (
    direct_effect,
    indirect_effect,
    indirect_surface,
    mean_outcome,
    program_outcome,
    subgroups,
)
from studyrunner.report.figures.follow_up import risk_over_time
from studyrunner.report.figures.maps import cluster_map
from studyrunner.report.figures.networks import exposure_outcome, network, spillover_by_reach
from studyrunner.report.figures.performance import performance, power, power_search
from studyrunner.report.figures.simulations import (
    coverage_by_alpha,
    estimate_against_truth,
    variance_calibration,
)
from studyrunner.report.figures.slopes import slopes
from studyrunner.report.figures.specification_curve import specification_curve
from studyrunner.report.figures.sweeps import curves_by_run
from studyrunner.report.figures.zip_plot import zip_plot

__all__ = [
    "arm_effect",
    "arm_outcome",
    "balance",
    "cluster_map",
    "confounder_contour",
    "confounder_curve",
    "coverage",
    "coverage_by_alpha",
    "curves_by_run",
    "direct_effect",
    "effect_by_margin",
    "effective_clusters",
    "estimate_against_truth",
    "exposure_outcome",
    "indirect_effect",
    "indirect_surface",
    "mean_outcome",
    "mean_weight",
    "network",
    "performance",
    "power",
    "power_search",
    "program_outcome",
    "risk_over_time",
    "slopes",
    "specification_curve",
    "spillover_balance",
    "spillover_by_reach",
    "subgroups",
    "variance_calibration",
    "zip_plot",
]
