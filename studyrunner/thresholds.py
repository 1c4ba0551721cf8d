"""The thresholds behind gaps, support and warnings, each with its reason. Plugins have a file of their own."""

# Gaps: when a mean or an effect is not estimable.

#: Under this weight Ŵᵢ, whose expectation is 1, a cluster says nothing about a mean.
NEGLIGIBLE_WEIGHT = 1e-5
#: A mean whose weights average under FAINT_WEIGHT, and whose units' neighbours miss α by over ASTRAY, is really the
#: mean at some other α.
FAINT_WEIGHT, ASTRAY = 0.02, 0.05
#: So is one that misses α by over this, if it rests on under two clusters in effect or no unit's neighbours are nearer.
FAR_ASTRAY = 0.15
#: If less of a change in α than this share shows in the neighbours, both sides of an effect describe the same thing,
LEAST_CHANGE = 0.02
#: provided that they rest on the same clusters: the cosine between their weights is over this.
SAME_CLUSTERS = 0.5
#: Percentiles mean little if over this share of the resamples lack an estimate.
MOST_RESAMPLES_LOST = 0.5
#: A design may rule out some numbers of treated neighbours. Weights then stand for the rest of the allocation alone,
#: which is another estimand if over the first share is lost, and worth a warning over the second.
MOST_UNREACHABLE, SOME_UNREACHABLE = 0.1, 0.01
#: Once the chance of being uncensored is under this, the few who remain cannot speak for those who left.
LEAST_UNCENSORED = 0.01
#: In standard errors. Past this, a time is not missing alike for the units with the event and for the others.
UNEVEN_GAPS = 3

#: In an exposure level, the treated and the untreated are compared as they are if their shares of neighbours treated
#: differ by under this. The direct effect then holds under half a per cent of the spillover from none to all.
LEVEL_GAP = 0.005

# Independent groups.

#: Fewer leave a variance under two degrees of freedom.
FEWEST_GROUPS = 3
#: Two clusterings are paired by joining the clusters that share a unit, if that leaves so many groups in effect.
FEWEST_JOINED = 10
#: With so many blocks, leaving them out whole costs an interval little of its width.
MANY_BLOCKS = 10
#: If so many standard deviations more groups lie in one arm than chance would put there, they were randomised whole.
GROUPED_ERRORS = 4

#: If a higher share of the links leave their clusters, leaving out clusters covered visibly less than it should.
MANY_CROSSING = 0.1

# Few events.

#: Under so many events a normal approximation is poor, by the usual rule for a binomial count.
FEW_EVENTS = 5
#: If a higher share of units has the event, it is units that are few, which degrees of freedom allow for.
RARE_RISK = 0.2
#: Under so many units in effect, the warning of few clusters already says what one of few events would.
FEW_UNITS = 20

# A skewed outcome.

#: Cochran's rule: a normal interval for a mean needs so many units for each unit of squared skewness.
UNITS_PER_SQUARED_SKEWNESS = 25
#: Under this skewness, an exponential's, the rule asks for so few units that the warning of few clusters comes first.
SKEWED = 2

# Warnings about the weights.

#: Mean weights in this range move a normalised estimate little. Outside it they suggest a wrong propensity,
MEAN_WEIGHT_RANGE = (0.8, 1.25)
#: if they also lie so many standard errors from 1. That is strict, because every α is tested.
MEAN_WEIGHT_ERRORS = 3.5
#: If an estimator's negative weights sum to more than this, a mean lies well outside the units that it is made from.
MOST_NEGATIVE_WEIGHT = 0.25
#: A normal interval needs so many clusters in effect, none of them with more than this share of the weight.
FEW_CLUSTERS, LARGEST_SHARE = 10, 1 / 3
#: An interval whose degrees of freedom follow the weights holds up for longer.
FEW_CLUSTERS_WITH_FREEDOM, LARGEST_SHARE_WITH_FREEDOM = 6, 0.6
#: With so many effective clusters in sight, too few can be out of sight to matter, and the expected are not worked out.
AMPLE_CLUSTERS = 200
#: Neighbours' treatments are correlated if Moran's statistic is so many standard errors over 0,
CORRELATED_ERRORS = 3.3
#: and that matters if it adds this share to the variance of the number treated around a unit.
LEAST_EXCESS_VARIANCE = 0.05
#: Imbalance in the number of neighbours misleads if it alone shifts a spillover by so many standard errors.
SPURIOUS_ERRORS = 1.5
#: It is looked for only if that number explains this share of the outcome's variance.
LEAST_EXPLAINED = 0.01
#: Count weights are advised if who was treated, given how many, adds so much variance to the clusters' log weights.
COUNTS_HELP = 0.5
#: A sample is unlikely to hold treatments whose weight is over this share of the number of clusters, and over 10.
UNSEEN_SHARE, UNSEEN_WEIGHT = 0.2, 10
#: If over this share of a programme is such treatments, weights alone are visibly biased.
MOST_UNSEEN = 0.02

# The default values of α in a network.

#: The log odds of the share treated among five neighbours have about this sd by chance, and those among more have less.
FEW_NEIGHBOURS, NETWORK_REACH = 5, 0.9

# Warnings about the study.

#: If data.where takes fewer treated rows from the study's clusters than this share of those that stay, it biases a
#: spillover by about that share, which no study could notice.
CUT_TREATED = 0.01
#: Singletons have no spillover, so they dilute it by their share of the population.
MANY_ALONE = 0.1
#: Clusters' sampling weights differ enough to matter if the sd of their logarithms is this, beyond what chance gives.
UNEQUAL_WEIGHTS = 0.2
#: Less of a policy than this outside the observed coverage is only the tail of a continuous distribution.
POLICY_OUTSIDE = 0.001
#: For the square of uptake's t statistic: the usual bar for an instrument.
WEAK_UPTAKE = 10

# What a report says about support and trust. These change no estimate.

#: Support is good from so many effective clusters behind each mean, since intervals rest on large-sample theory.
GOOD_CLUSTERS = 20
#: It is weak under so many, where a few clusters decide both the estimate and its standard error.
FAIR_CLUSTERS = 8
#: It is also weak under so many effective events, where a normal approximation is poor.
FAIR_EVENTS = FEW_EVENTS
#: Good support needs events well clear of that limit.
GOOD_EVENTS = 2 * FEW_EVENTS

#: The main table avoids an α with a mean weight under this. It should be 1, so the data seldom show such treatments.
LEAST_MEAN_WEIGHT = 0.2
#: It also avoids one with fewer effective clusters than this, which leave almost no spread to measure.
FEWEST_CLUSTERS = 3
#: A comparison narrows for better support only if it keeps this share of its range, since a tiny change says little.
LEAST_RANGE = 0.25

#: An arm's name misleads once its share treated is further from it than this.
ARM_DRIFT = 0.05
#: A simulation's report follows an effect that this share of replicates estimated. Fewer may not stand for the design.
LEAST_ESTIMABLE_SHARE = 0.5

#: A report says that the data suggest what a test rejects at this level.
DOUBTFUL_P_VALUE = 0.05
