"""The columns of a regression on own treatment, the share of others treated and covariates."""

import numpy as np

from studyrunner.numerics import Array, Basis, independent_columns
from studyrunner.plugin import Covariates, Sample, require


class ExposureDesign:
    """Whitened columns for a regression among the units `fitted` (n,), which can predict for all.

    Terms that do not vary among those units are left out, as own treatment is among the ineligible.
    """

    def __init__(self, sample: Sample, exposure: Covariates, covariates: Covariates, fitted: Array, model: str) -> None:
        parts = [exposure, covariates]
        if sample.eligible is not None:
            parts.append(Covariates(1.0 * sample.eligible[:, None], ("eligibility",)))
        every = Covariates(np.hstack([part.values for part in parts]), sum((part.terms for part in parts), ()))
        everyone = fitted.all()
        if everyone and sample.eligible is None:  # an aliased covariate is then a mistake, which the basis names
            kept = np.append(independent_columns(exposure.values), np.ones(len(covariates.terms), dtype=bool))
        else:
            kept = independent_columns(every.values[fitted])
            require(
                fitted.sum() >= 2 * (1 + kept.sum()),
                f"The {model} has {1 + kept.sum()} coefficients for {fitted.sum()} units. Use fewer covariates.",
            )
        used = every.only(kept)
        self.basis = Basis(used.values if everyone else used.values[fitted], used.terms, model)
        #: (n, q): the intercept and the whitened columns.
        self.matrix = self.basis.matrix
        if not everyone:
            self.matrix = self.basis.to_original[0] + used.values @ self.basis.to_original[1:]
        slopes = np.zeros((len(kept), self.matrix.shape[1]))
        slopes[kept] = self.basis.to_original[1:]
        #: Turns coefficients of `matrix` into the slopes of the exposure's terms, 0 for those left out.
        self.to_exposure = slopes[: len(exposure.terms)]
