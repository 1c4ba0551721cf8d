import dataclasses
from collections.abc import Callable

import numpy as np

from studyrunner.numerics import Basis, expit, logit
from studyrunner.plugin import (
    Array,
    BinaryColumn,
    Choices,
    Description,
    PropensityModel,
    PropensitySummary,
    Sample,
    StudyError,
    column_code,
    register,
    require,
)

from .. import _thresholds as thresholds
from ._advice import check_randomised
from ._mixed_logit_model import MixedLogitModel
from .mixed_logit import MixedLogit

_SHARE = "share of clusters offered"


@register("offered")
class Offered(MixedLogit):
    """Some clusters are offered the programme at random, and uptake within them follows a mixed logit.

    `column` says which were offered it. `probability` is their chance, or None for the observed share.
    """

    column: BinaryColumn
    probability: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.probability is None or 0 < self.probability < 1, "probability must lie between 0 and 1, or be null."
        )

    def model(self, sample: Sample) -> PropensityModel:
        return _OfferedModel(sample, self)

    def example_sample(self, sample: Sample) -> Sample:
        offered = 1.0 * (sample.clusters.of_unit % 5 > 0)
        columns = {**sample.columns, self.column: offered}
        return dataclasses.replace(sample, treatment=sample.treatment * offered, columns=columns)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: PropensitySummary | None) -> Description:
        chance = "estimated by the observed share" if self.probability is None else f"of {self.probability:g}"
        return Description(
            f"Clusters were offered treatment at random ({self.column}), with a probability {chance}. "
            f"Unless it was complete, we modelled uptake in those clusters by {self._regression(model)}."
        )


class _UptakeModel(MixedLogitModel):
    suggests_designs = False


class _OfferedModel(PropensityModel):
    """f = (1 − π)·1[nobody is treated] + π·f_uptake, while the fit also sees who was offered.

    The parameters are logit π, unless π is given, and then the uptake model's. It has none if uptake is complete.
    """

    def __init__(self, sample: Sample, options: Offered) -> None:
        self._column = options.column
        self._known_share = options.probability
        self._offered = sample.cluster_values(options.column)
        self._n_share = int(options.probability is None)  # how many parameters the share offered takes
        self._uptake = _UptakeModel(
            sample, options.formula, options.penalty, options.quadrature_points, self._offered.sum()
        )
        super().__init__(sample, np.append(np.zeros(self._n_share), self._uptake.start))
        self.randomised = bool(np.all(sample.coverage[self._offered > 0] == 1))

    def _of_uptake(self, parameters: Array) -> Array:
        return parameters[self._n_share :]

    def _split(self, parameters: Array) -> tuple[float, Array]:
        """π, and the uptake model's parameters."""
        return self._known_share or float(expit(parameters[:1])[0]), self._of_uptake(parameters)

    def _log_uptake(self, uptake: Array) -> Array:
        return self._uptake.log_propensity(uptake) if len(uptake) else np.where(self.sample.coverage == 1, 0, -np.inf)

    def log_propensity(self, parameters: Array) -> Array:
        share, uptake = self._split(parameters)
        without = np.where(self.sample.coverage == 0, np.log1p(-share), -np.inf)
        return np.logaddexp(without, np.log(share) + self._log_uptake(uptake))

    def log_likelihood(self, parameters: Array) -> Array:
        share, uptake = self._split(parameters)
        given_offer = self._uptake.log_likelihood(uptake) if len(uptake) else self._log_uptake(uptake)
        return np.where(self._offered > 0, np.log(share) + given_offer, np.log1p(-share))

    def selection(self, parameters: Array) -> Array:
        uptake = self._of_uptake(parameters)
        return self._uptake.selection(uptake) if len(uptake) else np.zeros(self.sample.clusters.n_units)

    def choices(self, parameters: Array) -> Choices | None:
        if not len(uptake := self._of_uptake(parameters)):
            return None
        choices = self._uptake.choices(uptake)
        offered = self.sample.clusters.expand(self._offered) > 0
        return dataclasses.replace(choices, log_odds=np.where(offered, choices.log_odds, -np.inf))

    def treatment_chances(self, parameters: Array) -> Array:
        share, uptake = self._split(parameters)
        return share * (self._uptake.choices(uptake).chances if len(uptake) else np.ones(self.sample.clusters.n_units))

    def _derivative(self, parameters: Array, offered: Array, of_uptake: Callable[[Array], Array]) -> Array:
        """The score, given whether each cluster was offered. At the chance that it was, this is f's gradient."""
        share, uptake = self._split(parameters)
        slopes = of_uptake(uptake) if len(uptake) else np.zeros((len(offered), 0))
        return np.column_stack([offered - share] * self._n_share + [offered[:, None] * slopes])

    def gradient(self, parameters: Array) -> Array:
        share, uptake = self._split(parameters)
        chance = share * np.exp(self._log_uptake(uptake) - self.log_propensity(parameters))
        return self._derivative(parameters, chance, self._uptake.gradient)

    def score(self, parameters: Array) -> Array:
        return self._derivative(parameters, self._offered, self._uptake.score)

    def information(self, parameters: Array, counts: Array) -> Array:
        share, uptake = self._split(parameters)
        first = self._n_share
        information = np.zeros((len(parameters), len(parameters)))
        information[:first, :first] = counts.sum() * share * (1 - share)
        if len(uptake):
            information[first:, first:] = self._uptake.information(uptake, counts * self._offered)
        return information

    def _fitted_share(self, counts: Array) -> Array:
        share = counts @ self._offered / counts.sum()
        require(
            0 < share < 1 or not self._n_share,
            f"All clusters are alike in {self._column!r}, so the chance of an offer cannot be estimated.",
        )
        return logit(np.full(self._n_share, share))

    def fit(self) -> Array:
        sample = self.sample
        offered = sample.clusters.expand(self._offered) > 0
        if (stray := (sample.treatment > 0) & ~offered).any():
            raise StudyError(
                f"Treated without an offer, according to {self._column!r}: {sample.where(stray)}. "
                + self._advice_on_strays(int(stray.sum()), int(np.sum(~offered)))
            )
        require(
            not offered.all(),
            f"Every cluster has an offer in {self._column!r}. Use propensity=mixed_logit, without propensity.column.",
        )
        share = self._fitted_share(np.ones(len(self._offered)))
        check_randomised(sample, self._uptake.covariates, self._offered, np.zeros(len(self._offered), dtype=np.intp))
        if self.randomised:
            return share
        covariates = self._uptake.covariates
        # It refuses terms that are constant or collinear among these clusters.
        Basis(covariates.values[offered], covariates.terms, "propensity model of the offered clusters")
        return np.append(share, self._uptake.fit_among(self._offered))

    def _advice_on_strays(self, strays: int, without_offer: int) -> str:
        """Leaving out more than a few would select on treatment, and hide their spillover."""
        if strays > max(1, thresholds.FEW_STRAYS * without_offer):
            return (
                "Correct that, or estimate the effect of the offer: replace propensity=offered and its options by "
                "propensity=trial allocation=as_assigned, with that column as both data.treatment and propensity.arm, "
                "and the treatment taken as data.received. Remove any values of alpha."
            )
        treated = self.sample.origin.treated if self.sample.origin else "treated"
        condition = f"{column_code(self._column)} or not {treated}"
        if given := self.sample.origin and self.sample.origin.conditions.get("where"):
            condition = f"({given}) and ({condition})"
        them = "it" if strays == 1 else "them"
        return f"Correct that, or leave {them} out with this condition as data.where: {condition}"

    def refit(self, parameters: Array, counts: Array) -> Array:
        share = self._fitted_share(counts)
        uptake = self._of_uptake(parameters)
        require(counts @ self._offered, "No cluster has an offer.")
        return np.append(share, self._uptake.refit(uptake, counts * self._offered)) if len(uptake) else share

    def anticipate(self, parameters: Array, counts: Array) -> None:
        if len(uptake := self._of_uptake(parameters)):
            self._uptake.anticipate(uptake, counts * self._offered)

    def summary(self, parameters: Array) -> PropensitySummary:
        share, uptake = self._split(parameters)
        error = self._n_share * float(np.sqrt(share * (1 - share) / len(self._offered)))
        if len(uptake):
            summary = self._uptake.summary_among(uptake, self._offered)
        else:  # covariates play no part
            zeros = dict.fromkeys(self._uptake.covariates.terms, 0.0)
            summary = PropensitySummary(coefficients=zeros, standard_errors=zeros, covariates=self._uptake.covariates)
        return dataclasses.replace(
            summary,
            coefficients=summary.coefficients | {_SHARE: share},
            standard_errors=summary.standard_errors | {_SHARE: error},
            offered=self._offered > 0,
        )

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        share, uptake = self._split(parameters)
        clusters = self.sample.clusters
        offered = clusters.expand(1.0 * (rng.random(len(clusters)) < share))
        treatment = offered * self._uptake.redraw(uptake, rng).treatment if len(uptake) else offered
        columns = {**self.sample.columns, self._column: offered}
        return dataclasses.replace(self.sample, treatment=treatment, columns=columns)
