"""What an analysis in fact fitted, so that a report never has to work that out from the config."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.analysis.findings import Findings
from studyrunner.analysis.population.layout import OUTCOME, UPTAKE
from studyrunner.errors import listing
from studyrunner.plugin import Description, FittedPropensity, Plugin
from studyrunner.plugin.base import own_description
from studyrunner.settings import Settings


@dataclass(frozen=True)
class Account:
    descriptions: dict[str, Description]  # by kind of plugin, of the models that were fitted
    adjusted_for: list[str]  # the covariates' terms in the models that the estimates rest on
    weighs_treatment: bool  # whether the estimates use inverse probability weights
    uses_chances: bool  # whether they use each unit's fitted chance of treatment
    weighs_responders: bool  # whether a response model does
    has_own_weights: bool  # whether the estimator made weights of its own, which the diagnostics then describe
    has_own_intervals: bool  # whether it measured its own error, in the place of the inference method
    missing: dict[str, list[int]]  # for "ineligible" units and for "uptake": how many values lack, and of how many


def give_account(found: Findings, propensity: FittedPropensity, settings: Settings) -> Account:
    """The sentences are those of the main target's models, or else of the first target that has one."""
    estimators = [fit.plain for fit in found.fits.every if fit.plain is not None]
    responses = [response.model for fit in found.fits.every for response in fit.response]
    sample = found.fits.main.target.sample
    fitted: list[tuple[Plugin, list[Any]]] = [
        (settings.neighbours, [sample]),
        (settings.propensity, [propensity.summary]),
        (settings.allocation, [sample]),
        (settings.response, responses),
        (settings.estimator, estimators),
        (settings.inference, [sample]),
        (settings.sensitivity, [propensity.model.choices(propensity.parameters)] if found.confounding else []),
    ]
    descriptions = {
        plugin.kind: description
        for plugin, models in fitted
        if models and (description := own_description(plugin, models[0]))
    }
    if found.further_terms and (said := descriptions.get(settings.propensity.kind)):
        further = listing(found.further_terms, most=len(found.further_terms))
        more = f"For the weights alone, we fitted that model again with {further} too."
        descriptions[settings.propensity.kind] = Description(f"{said.sentence} {more}", said.references)
    weighs_treatment = found.estimator.weighs_by is not None
    of_the_propensity = propensity.covariates.terms if weighs_treatment or found.estimator.uses_chances else ()
    terms = [*of_the_propensity, *estimators[0].adjusts_for, *estimators[0].balances]
    return Account(
        descriptions=descriptions,
        adjusted_for=list(dict.fromkeys(terms)),
        weighs_treatment=weighs_treatment,
        uses_chances=found.estimator.uses_chances,
        weighs_responders=bool(responses) and found.estimator.weighs_responders,
        has_own_weights=found.fits.main.own_weights is not None,
        has_own_intervals=found.estimator.has_own_intervals,
        missing=_missing_elsewhere(found.fits.every),
    )


def _missing_elsewhere(fits: list[TargetFit]) -> dict[str, list[int]]:
    """The values that lack outside the main target's outcome, whose own are counted for each cluster."""
    samples = {}
    for target in (fit.target for fit in fits):
        if target.name == "ineligible" and target.variate == OUTCOME:
            samples["ineligible"] = target.sample
        elif not target.name and target.variate == UPTAKE:
            samples["uptake"] = target.sample
    asked = {name: int(np.count_nonzero(sample.target_weight)) for name, sample in samples.items()}
    lacking = {name: asked[name] - int(np.count_nonzero(sample.outcome_weight)) for name, sample in samples.items()}
    return {name: [lacking[name], asked[name]] for name in samples if lacking[name]}
