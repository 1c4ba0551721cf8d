"""The names of a report's files. Kept apart so that the runner can tidy up without matplotlib."""

FIGURE_NAMES = (
    *("mean_outcome", "direct_effect", "indirect_effect", "indirect_surface", "cluster_map", "coverage"),
    *("mean_weight", "effective_clusters", "balance", "spillover_balance", "subgroups"),
    *("confounder_curve", "confounder_contour", "program_outcome", "arm_outcome", "arm_effect"),
    *("network", "exposure_outcome", "slopes", "risk_over_time"),
    *("specification_curve", "curves_by_run", "effect_by_margin", "spillover_by_reach"),
    *("estimate_against_truth", "coverage_by_alpha", "variance_calibration"),
    *("performance", "zip_plot", "power", "power_search"),
)
#: A sweep's figures for its second outcome end in _2, and so on, as do those that need a second page.
NUMBERED = ("performance", "specification_curve", "curves_by_run", "effect_by_margin", "spillover_by_reach")
#: What is written beside report.html, to paste into a paper.
EXPORTS = ("report_table.tex", "report_table.md", "report_methods.md", "report_references.bib")
