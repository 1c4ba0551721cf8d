"""Each unit's fitted chance of treatment, as an estimator gets it in every resample."""

import numpy as np
import pytest

from studyrunner import StudyError
from studyrunner.plugin import Estimator, EstimatorModel, Propensity, PropensityModel
from studyrunner.testing.fixtures import every_treatment, made_up_sample, repeats
from support import (
    EXACT,
    analyze,
    as_trial,
    assert_matches,
    field_study,
    on_a_map,
    plugin,
    randomised,
    trial,
    within_radius,
    words_of,
)


class ChanceWeighted(EstimatorModel):
    def estimate(self, counts, ratio):
        counted = self.sample.clusters.expand(counts) * self.sample.target_weight
        return np.full(self.weights.shape[1:], counted @ (self.weights.chances * self.sample.outcome) / counted.sum())


class ByChance(Estimator):
    """Every mean is the average of the chance times the outcome, so its error is partly that of the propensity."""

    uses_chances = True
    weighs_by = None

    def unsupported(self, study):
        return study.beyond("targets", "neighbours")

    def model(self, sample, weights):
        return ChanceWeighted(sample, weights)


def mean_of(results, name="marginal_outcome"):
    return results[name].values[:2, 0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("logit", {}),
        ("mixed_logit", {"quadrature_points": 25}),
        ("known", {"coefficients": (0.2, 1, -1), "sd": 2.5}),
        ("two_stage", {"levels": (0.2, 0.7)}),
        ("participation", {"column": "took_part", "probability": 0.7}),
        ("offered", {"column": "offered"}),
    ],
)
def test_a_chance_is_the_total_probability_of_the_vectors_that_treat_the_unit(name, options):
    propensity = plugin("propensity", name, **options)
    model = propensity.model(made_up_sample(propensity, np.tile([1, 3, 4], 30)))
    parameters, expand = model.fit(), model.sample.clusters.expand
    expected = sum(
        drawn.treatment * expand(np.exp(propensity.model(drawn).log_propensity(parameters)) / repeats(drawn))
        for drawn in every_treatment(model.sample)
    )
    assert_matches(model.treatment_chances(parameters), expected, 1e-6)


def test_in_a_trial_it_is_the_mean_coverage_of_the_arms():
    frame = randomised(trial(60, sizes=(8, 8)), arms=(0.25, 0.5, 0.75))
    assert mean_of(as_trial(frame, estimator=ByChance()))[0] == pytest.approx(0.5 * frame.Y.mean())


@pytest.mark.parametrize("roles", [{}, {"eligible": "poor"}])
def test_the_jackknife_equals_analyses_without_each_cluster(roles):
    frame, options = field_study(14), {"estimator": ByChance(), "propensity": "logit"} | roles
    without = [mean_of(analyze(frame[frame.g != cluster], **options))[0] for cluster in range(14)]
    found = mean_of(analyze(frame, inference=EXACT, **options))[1]
    assert found == pytest.approx(np.sqrt(13 * np.var(without)), rel=1e-6)


def test_derivatives_and_programmes_allow_for_the_fit_as_the_jackknife_does():
    frame, options = trial(120), {"estimator": ByChance(), "program": {"name": "odds_multiplier", "values": [1, 2]}}
    exact, linear = (analyze(frame, inference=inference, **options) for inference in (EXACT, "sandwich"))
    assert mean_of(linear) == pytest.approx(mean_of(exact), rel=0.03)
    assert mean_of(exact, "program_marginal_outcome") == pytest.approx(mean_of(exact), rel=1e-5)


def test_on_a_network_the_error_of_the_fit_counts():
    frame = on_a_map(200).assign(Y=1.0 + 1e-6 * np.arange(200))  # so the estimate is the share treated
    estimate, se = mean_of(within_radius(frame, estimator=ByChance()))
    assert estimate == pytest.approx(frame.A.mean(), rel=1e-3)
    assert se == pytest.approx(np.sqrt(frame.A.var() / 200), rel=0.25)


def test_the_report_says_that_the_propensity_gave_the_chances():
    page = words_of(analyze(trial(), estimator=ByChance()))
    assert "chance of treatment and to judge" in page and "as well as on the propensity" in page
    assert "outcome model alone" not in page


def test_an_estimator_must_say_that_it_uses_them():
    class Undeclared(ByChance):
        uses_chances = False

    with pytest.raises(StudyError, match="must set uses_chances = True"):
        analyze(trial(), estimator=Undeclared())


def test_a_propensity_without_them_is_refused():
    class Model(PropensityModel):
        def log_propensity(self, parameters):
            return np.log(0.5) * self.sample.clusters.sizes

    class CoinFlips(Propensity):
        def model(self, sample):
            return Model(sample)

    with pytest.raises(StudyError, match="estimator=ByChance needs each unit's chance of treatment"):
        analyze(trial(), estimator=ByChance(), propensity=CoinFlips())
