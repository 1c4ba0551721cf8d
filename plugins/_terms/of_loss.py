"""Choosing the further terms of a model of response or of censoring."""

import numpy as np

from studyrunner.plugin import Covariates, Sample

from .. import _thresholds as thresholds
from .catalogue import Catalogue
from .screen import Regression
from .selection import Selection
from .term import Term


def units_lost_or_kept(sample: Sample) -> int:
    """Of the target: those with an outcome or those without, whichever are fewer."""
    kept = np.count_nonzero(sample.outcome_weight)
    return int(min(kept, np.count_nonzero(sample.target_weight) - kept))


def terms_of_loss(sample: Sample, covariates: Covariates, regression: Regression, model: str) -> list[Term]:
    """What the `regression` lacks. `model` is "response" or "censoring"."""
    if (information := units_lost_or_kept(sample)) < thresholds.FEWEST_LOST_TO_TEST:
        return []
    selection = Selection(sample, [regression], Catalogue(sample, covariates).of_loss())
    return selection.forward(information / thresholds.UNITS_LOST_PER_TERM, f"model of {model}")
