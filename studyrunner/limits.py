"""Sizes past which a study is refused before anything large is allocated. Plugins state their own."""

ROWS = 10_000_000
FILE_BYTES = 2_000_000_000  # after decompression
LEVELS = 200  # of one categorical covariate
TERMS = 500  # columns of a design matrix
DESIGN_CELLS = 500_000_000  # units × terms
ALPHA_POINTS = 500
POLICY_POINTS = 2_000
PROGRAM_VALUES = 50
HORIZONS = 50
SUBGROUPS = 50
JOINT_MEANS = 5_000  # 3 × places × targets, as the glossary counts them
WEIGHT_CELLS = 500_000_000  # units × (alpha points + policy points)
COUNTED_CLUSTER = 1_000  # units in a cluster whose distribution of treated neighbours is needed
NEIGHBOUR_CELLS = 300_000_000  # 2 × units × alphas × values of the share at which an outcome model is averaged
LINK_CELLS = 100_000_000
LINKS = 50_000_000  # each direction counts
PERMUTATIONS = 1_000_000
PERMUTED_CELLS = 2_000_000_000  # permutations × what is shuffled, over all tests
JOBS = 5_000
REPLICATES = 100_000
SIMULATION_CELLS = 50_000_000  # replicates × methods × estimands

TOO_MANY_JOBS = f"This sweep has over {JOBS:,} jobs, which is the limit. Split it."
