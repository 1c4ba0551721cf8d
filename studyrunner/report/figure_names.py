"""The names of the files under figures/. Kept apart so that the runner can tidy up without matplotlib."""

FIGURE_NAMES = (
    *("mean_outcome", "direct_effect", "indirect_effect", "indirect_surface", "cluster_map", "coverage"),
    *("mean_weight", "effective_clusters", "balance", "spillover_balance", "subgroups"),
    *("confounder_curve", "confounder_contour", "program_outcome"),
    *("specification_curve", "curves_by_run", "effect_by_margin"),
    *("estimate_against_truth", "coverage_by_alpha", "variance_calibration", "power"),
)
