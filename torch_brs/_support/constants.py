"""The statistical constants of the estimates and their checks, each with its reason.

A learner's or a sampler's own settings stay beside it, as do sizes that only bound time or memory.
"""

# Spending by need

#: An outcome gets the network if the search suspects the cheap learners' residuals, or if their
#: variance is over this share of the residuals', divided by the root of the sample size.
NETWORK_ERROR = 12.0
#: Likewise in a table that is too wide for the search to try every pair.
NETWORK_ERROR_IF_WIDE = 3.0
#: It gets the Gaussian process if they leave under this share of its variance.
LITTLE_NOISE = 0.03

# Fine fields

#: A support gets a field if the rows that did not choose it show it by so many standard errors.
FOUND_Z = 3.0
#: The search gives up after so many. Any bias that it then finds is taken for one of many.
MOST_FOUND = 8
#: Rows are copies if over this share repeat, and those vary by under this share of the variance.
COPIED_SHARE = 0.1
#: A field has variance at a finer scale if the residuals show that by so many standard errors.
FINER_FIELD_Z = 2.0
#: Of the residuals' variance, at least this share is taken for noise, so that the fit is stable.
LEAST_NOISE_SHARE = 0.01
#: Beside a field, an SD of a regressor moves the fit by about so many SDs of the residuals.
REFIT_PRIOR_SD = 0.25
#: Fields leave the probability of a yes, and that of a no, at least this share of what it was.
LEAST_ODDS_SHARE = 0.15

# The bias that learners leave

#: μ's squared error is about so many times its variance, which misses an error that folds share.
MSE_INFLATION = 1.8
#: Likewise for the quick preset's learners, whose folds share more of it.
QUICK_MSE_INFLATION = 4.0
#: The SD of the extrapolation, as a share of its size.
BIAS_PRIOR_SD = 0.6
#: The random part of the bias has so many times the variance that independent errors in μ give.
SCATTER_INFLATION = 2.0
#: Beyond an arm's data, errors in μ all lean one way, and are so many times its posterior SD.
EXTRAPOLATION_SDS = 2.0
#: Beyond so many standard errors the search suspects a support, and a bias along it is corrected.
SUSPECTED_Z = 2.0
#: Likewise for a bias along a support that the search does not suspect.
UNSUSPECTED_Z = 2.5
#: Neighbours check an extrapolation only if their mean explains this share of its variance.
LEAST_GUESS_KEPT = 0.5
#: Taking off the neighbours' mean is held to leave at least this share of the treatment's
#: variation.
LEAST_SLOPE = 0.25
#: A bias is doubtful beyond so many of its standard errors, and so many SDs of the effect.
SIGNIFICANT_Z = 3.0
MATERIAL_SDS = 1.0
#: An extrapolation adds to the SD in quadrature, so this many of those are 3 uncorrected SDs.
LARGE_EXTRAPOLATION = SIGNIFICANT_Z / (1 + (SIGNIFICANT_Z * BIAS_PRIOR_SD) ** 2) ** 0.5
#: Likewise for the whole correction in a result of release 0.3.0 or earlier.
LARGE_CORRECTION = 1.66
#: Residuals with this share of their variance give an interval that covers about 90%, not 95%.
OVERFITTED_SHARE = 0.7

# Little evidence

#: With so many effective events the draws stay as they are. Up to half as many, they are replaced.
MANY_EVENTS = 30
#: With fewer than this, a ratio to the arm's risk has a posterior without a usable mean.
VERY_FEW_EVENTS = 3
#: An arm's survival with fewer events than this gets a note.
FEW_EVENTS = 10
#: With fewer degrees of freedom a t has no standard deviation.
LEAST_FREEDOM = 3.0
#: Learners need so many people, and so many with another response than the commonest.
FEWEST_CASES = 20
FEWEST_OTHERS = 10
#: An interval needs about so many effective rows on each side of the quantile.
FEW_BEYOND = 10
#: A cohort with fewer gets most of its variance from the comparison units.
SMALL_COHORT = 5
#: From so many units or clusters on, a cohort's own spread gives its variance to within 2%.
LARGE_COHORT = 100
#: Below this first-stage F statistic an instrument is weak (Staiger and Stock, 1997).
WEAK_F = 10.0
#: So many standard errors below 0, a share of the compliers may get an interval without 0.
NEGATIVE_SHARE_Z = 1.9
#: An experiment's skew is allowed for beyond this, which moves a tail's 2.5% by about 0.3 points.
NEGLIGIBLE_SKEW = 0.035
#: With fewer events in an arm, its variance says too little for that.
LEAST_EVENTS_FOR_SKEW = 5

# Overlap

#: With arms so many SDs apart, a straight boundary tells the arm of nine rows in ten.
THIN_OVERLAP_DISTANCE = 2.5
#: Then so many splits are pooled, unless the user says how many.
REPEATS_UNDER_THIN_OVERLAP = 5
#: Overlap is poor when more than this share of the rows has an extreme propensity.
POOR_SHARE = 0.1
#: Beyond this share, even those who could have been in either arm are too few to report on.
HOPELESS_SHARE = 0.9
#: With two arms, a propensity below this is extreme. With more, it shrinks as their average does.
EXTREME_PROPENSITY = 0.02
#: Neither the clip nor an extreme propensity is above this multiple of the rarest arm's share.
RARE_ARM_SHARE = 1 / 4
#: The clip counts as extreme only up to this, as few clusters raise it.
CLUSTERED_EDGE = 0.05
#: A probability of having an outcome below this is extreme. It is reported if it is near the clip,
#: or if more than this share of the rows have one.
RARELY_OBSERVED = 0.05
RARE_SHARE = 0.01
#: If the covariates leave less of the dose's variance than this, there is little to learn from.
LEAST_UNEXPLAINED = 0.05

# The chains, and a known propensity

#: Beyond this R-hat, the chains disagree.
RHAT_LIMIT = 1.05
#: With fewer effective draws, an interval's ends are off by over a quarter of an SD.
LEAST_EFFECTIVE_SIZE = 100
#: How often a right propensity is doubted, for its shares and again for the covariates.
FALSE_ALARMS = 0.001

# Doses

#: This share of the doses at each end is too sparse for the curve.
DOSE_TAIL = 0.005
#: The curve reaches beyond the rest by this share of their range.
DOSE_REACH = 0.05
#: Doses are smoothed on a log scale if one side of their median is so many times the other.
SKEWED_DOSES = 3.0
#: Between two neighbouring doses this share of the curve's range apart, nothing is known.
DOSE_GAP = 0.15
#: A dose of this share of the rows is a point mass if it is so many times as common as the next.
SMALL_MASS_SHARE, MASS_RATIO = 0.03, 8.0
#: A point mass has at least this share of the rows, and twice that of any other dose.
MASS_SHARE = 0.1
#: This share of the density has tails like a Cauchy's, so that no error is impossible.
HEAVY_SHARE = 0.005
#: A row's scale is held within this factor of the mean scale.
MOST_SCALE_RATIO = 3.0

# Functionals, and instruments

#: A functional reaches beyond the data if it does for over this share of the rows.
BEYOND_SHARE = 0.02
#: A positive column is learned as a logarithm if its skewness is above this.
SKEWED_COLUMN = 1.0
#: A first stage may bend if that adds to it by so many standard errors, so that it is not weak.
BENT_FIRST_STAGE_Z = 4.0

# Reading a table

#: A category cannot be learned out of fold if over this share of the rows are in their level's
#: commonest cluster.
NESTED_SHARE = 0.5
#: A code brings a note if more than this share of the rows are alone in their level.
LONE_SHARE = 1 / 3
#: A sign of a fault in a table must be beyond so many standard errors, which is 1 in 1,000.
SUSPICIOUS_Z = 3.3
#: Being left out of the estimate puts it in doubt if its probability differs by this much.
GRAVE_DIFFERENCE = 0.2
#: A covariate fixes the outcome if it leaves this share of its variance, which allows for rounding.
EXACT_SHARE = 1e-3
