"""The limits at which a built-in method warns or refuses on statistical grounds, each with its reason."""

# Inference
SANDWICH_FEWEST_CLUSTERS = 30  # with fewer, normal intervals are too narrow
SANDWICH_CLUSTERS_PER_PARAMETER = 10  # with fewer, the fit absorbs much of the variance
ONE_STEP_CLUSTERS_PER_PARAMETER = 20  # with fewer, one Newton step is far from a refit
BOOTSTRAP_LEAST_SUCCESS = 0.5  # if more of the resamples fail, the rest are a selected few
BOOTSTRAP_FEWEST_IN_TAILS = 10  # with fewer resamples in both tails together, the percentiles are mostly noise
BOOTSTRAP_FEWEST_DEGREES = 19  # with fewer, percentiles miss the heavy tails of t, and cover under 93.5%

# Fitted models
FEWEST_UNITS_PER_COEFFICIENT = 2  # with fewer, a regression all but interpolates
SEPARATION_STEP = 0.2  # log odds that the last Newton step still moves so far are running off to infinity
SEPARATION_LOG_ODDS = 12  # provided that some are this extreme already
LARGEST_FITTED_SD = 15.0  # past it, the random intercept all but decides each cluster's treatments
LEARNER_FEWEST_CLUSTERS = 10  # to train on, since each inner fold needs some
LEARNER_FEWEST_EXPECTED = 0.5  # a chance that would give fewer units in the whole sample is as good as none

# Tests of a propensity's assumptions. Each level is for all the covariates together.
NEIGHBOURS_LEVEL = 0.03  # lenient, since a cluster's mean or size that is left out confounds the spillover
SQUARES_LEVEL = 0.005  # for the squares of those means, which fewer studies need
IMBALANCE_LEVEL = 0.001  # strict, since it casts doubt on a randomisation
FEWEST_DEGREES_TO_TEST = 5  # with fewer degrees of freedom, the test of imbalance says little

# Clusters with nobody treated that look like a trial's controls
EMPTY_BY_ACCIDENT = 0.01  # a cluster tells only if its chance of having nobody treated is under this
EMPTY_FEWEST_EXPECTED = 4  # and it expects more treated than this, so that a few can be told from none
EMPTY_FEWEST_CLUSTERS = 3  # one or two may be oddities
EMPTY_LEAST_SHARE = 0.1  # of all clusters; fewer hardly harm the fit
EMPTY_PER_NEARLY_EMPTY = 3  # with fewer, they are the tail of one distribution of coverage

# Randomised designs
MOST_ARMS = 100  # a column with more values is something else
COVERAGE_GAP = 0.1  # two coverages further apart than this differ by more than rounding and chance
NEARLY_ALL_CLUSTERS = 0.9  # an arm is one of whole clusters if so many of them are; the rest are then strays
RELABELLING_MARGIN = 0.02  # a column's own values must fit better than the levels by more than rounding
FLIPS_FEWEST_CLUSTERS = 10  # fewer cannot tell coin flips from fixed numbers
FLIPS_LEAST_OFF_PLAN = 0.15  # the share of clusters over one unit from their arm's share, which rounding cannot explain
FLIPS_DISPERSION = (0.55, 1.5)  # the variance of the numbers treated over the binomial one, which is 1 for flips
TWO_STAGE_DISPERSION = (-3, 5)  # in standard deviations; wider above, where squared distances have their long tail
FEW_STRAYS = 0.01  # of the units without an offer; leaving out more treated ones would select on treatment

# Response
RESPONSE_STANDARD_ERRORS = 3.5  # so many that chance seldom makes response seem to depend on treatment
RARE_RESPONSE = 0.05  # of the mean response rate; a rarer responder's weight dominates
NO_RESPONSE = 1e-6  # a fitted chance this small means that no responder is like the unit

# Networks.

#: A hub has so many times the usual number of links, and would by itself add this share to the pairs within two steps.
HUB_TIMES_USUAL, HUB_SHARE_OF_PAIRS = 10, 0.5
#: If more than this share of all units depend on a typical one, intervals on a map fell short in simulations.
DENSE_SHARE = 0.025
#: If a radius takes in a larger share of all units, any two share most of their neighbours, and so their exposure.
MOST_WITHIN_REACH = 0.5

# Choosing the terms of a model. Neighbourhoods are clusters unless there is a network.
#: With so many for each, the terms that most studies are better off with enter untested, at little cost in width.
NEIGHBOURHOODS_PER_ROUTINE_TERM = 10
#: With fewer for each coefficient, the terms would leave little of the variation that shows the spillover.
NEIGHBOURHOODS_PER_TERM = 3
#: A model of response or censoring needs so many units lost, and so many kept, for each further coefficient.
UNITS_LOST_PER_TERM = 5
#: With fewer of either, it tests no further term.
FEWEST_LOST_TO_TEST = 10
#: The p-value at which a likely term enters. An unusual one enters at this over the number of covariates.
LIKELY_LEVEL = 0.05
#: A step is tried at dozens of places, so it needs more evidence at each.
STEP_LEVEL = 0.001
#: With more covariates than this, their products with treatment are so many that they count as unusual.
FEW_COVARIATES = 5
#: For loss to follow-up: the p-value of each usual term, and of all the others together.
LOSS_LEVEL = 0.01
#: An effect may vary with a term whose spread rests on so many units in effect.
FEWEST_UNITS_FOR_A_PRODUCT = 30
#: One outcome with over this share of the sum of squares is wild, and does not get to choose terms.
WILD_SHARE = 0.5
#: A count gets the log link if that lowers the sum of its squared Pearson residuals by so many times the dispersion.
LOG_LINK_GAIN = 2
#: A term left out for want of room is warned of if its p-value is under this share of its level.
LEFT_OUT_EVIDENCE = 0.05

# Censoring.

#: A unit with less chance than this of being followed to the horizon seldom is, and stands for many if it is.
RARELY_UNCENSORED = 0.05
#: If over this share of the units are like that, a sample lacks many of their kind.
MOST_RARELY_UNCENSORED = 0.02
#: A term is out of balance after weighting for censoring if it is off by so many standard errors, and so many sd.
CENSORING_ERRORS, CENSORING_IMBALANCE = 3, 0.02
#: Each stratum needs enough units for a baseline of its own.
MOST_CENSORING_STRATA = 20

# Effects for each treated neighbour.

#: A lottery holds back the share treated of a cluster that is over this share of its stratum.
MOST_OF_A_STRATUM = 0.25
#: With fewer independent sources in effect, a slope's interval is wide, and may still cover too seldom.
FEW_SOURCES = 10
#: The p-value under which effects are said not to add up. An analysis makes up to four such tests.
ADDITIVITY_LEVEL = 0.01
#: Neighbours' treatments are too alike if Moran's statistic is so many standard errors over 0, and adds this share to
#: the variance of the number treated around a unit.
ALIKE_ERRORS, LEAST_ADDED_VARIANCE = 3.3, 0.05
#: A trial's strata or blocks are controlled for if they leave less than this share of the outcome's variance.
LEFT_BY_STRATA = 0.4
