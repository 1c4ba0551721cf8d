"""Every built-in plugin passes its checks, and every check fails on a plugin that is wrong in its way."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import sparse

from studyrunner import plugin as api
from studyrunner.plugin.base import KINDS
from studyrunner.registry.names import registry_for
from studyrunner.testing import arms, check_plugin, together
from studyrunner.testing.checks import CHECKS, run_checks
from support import plugin

CALLS = itertools.count()


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in KINDS for name in registry_for(None).plugins(kind)]
)
def test_built_in_plugins_pass(kind, name):
    assert set(run_checks(kind, name, {}).values()) == {""}


def made(base, **methods):
    return type("Wrong", (base,), methods)()


def allocation(**methods):
    law = type("Law", (api.IndependentLaw,), methods)
    return made(
        api.Allocation,
        law=lambda self, sample, predictor, alpha, seed: law(
            sample.clusters, np.tile(np.log(alpha / (1 - alpha)), (len(predictor), 1))
        ),
    )


def independent(probabilities):
    return made(api.IndependentAllocation, probabilities=lambda self, sample, x, alpha: probabilities(sample, x, alpha))


def coin(self, parameters):
    return self.sample.clusters.sum(self.sample.treatment * parameters[0] - np.logaddexp(0, parameters[0]))


def propensity(**methods):
    model = type("Model", (api.PropensityModel,), {"log_propensity": coin} | methods)
    return made(api.Propensity, model=lambda self, sample: model(sample, np.zeros(1)))


def plain_mean(self, counts, ratio):
    mass = counts * self.weights.mass[:, 0]
    return np.tensordot(mass * ratio, self.cluster_estimates(), 1) / mass.sum()


def estimator(**methods):
    model = type("Model", (api.EstimatorModel,), {"estimate": plain_mean} | methods)
    return made(api.Estimator, model=lambda self, sample, weights: model(sample, weights))


def unaimed(self, counts, ratio):
    return np.tile(self.sample.outcome.mean(), (3, 2))


def response(**methods):
    def rate(self, counts):
        counts = self.sample.clusters.expand(counts)
        return np.array([counts @ self.sample.outcome_weight / (counts @ self.sample.target_weight)])

    def build(self, sample):
        built = model(sample)
        built.parameters = rate(built, np.ones(len(sample.clusters)))
        return built

    right = {"refit": rate, "probability": lambda self, x: x.repeat(len(self.sample.outcome))}
    model = type("Model", (api.ResponseModel,), right | methods)
    return made(api.Response, model=build)


def inference(scale):
    return made(
        api.Inference,
        uncertainty=lambda self, estimation, rng: api.Uncertainty(scale() * estimation.linearize().by_count),
    )


def sensitivity(change):
    def expected(self, *arguments):
        return change(plugin("sensitivity", "hidden_confounder").expected(*arguments))

    return made(type(plugin("sensitivity", "hidden_confounder")), expected=expected)


def program(**methods):
    return made(type(plugin("program", "population_coverage")), **methods)


def clustering(labels):
    return made(api.Clustering, labels=lambda self, units, rng: labels(len(units.outcome)))


def design(**changes):
    def population(self, data, propensity, rng):
        return dataclasses.replace(plugin("design", "table").population(data, propensity, rng), **changes)

    return made(api.Design, population=population, uses_data=True)


def others_given_nothing(self, treatment):
    joint = self.log_probability(treatment)
    return joint, self.clusters.expand(joint)


def depends_on_other_clusters(sample, predictor, alpha):
    centred = predictor - sample.clusters.expand(sample.clusters.mean(predictor))
    return alpha + 0.1 * (centred / np.abs(centred).sum())[:, None]


WRONG = {
    ("allocation", "probabilities sum to 1"): allocation(
        log_probability=lambda self, a: api.IndependentLaw.log_probability(self, a) - 0.01
    ),
    ("allocation", "mean probability is α"): independent(lambda sample, x, alpha: np.tile(alpha**2, (len(x), 1))),
    ("allocation", "draws agree with the probabilities"): allocation(
        draw=lambda self, rng, draws=1: rng.random((draws, 1, 1)) < 1 / (1 + np.exp(-self.log_odds))
    ),
    ("allocation", "ipw is unbiased"): allocation(log_probabilities=others_given_nothing),
    ("allocation", "a cluster's law depends on its own units only"): independent(depends_on_other_clusters),
    ("propensity", "probabilities sum to 1"): propensity(log_propensity=lambda self, x: coin(self, x) - 0.01),
    ("propensity", "derivatives match finite differences"): propensity(
        gradient=lambda self, x: 1.1 * api.PropensityModel.gradient(self, x)
    ),
    ("propensity", "a refit with counts equals a fit to copied clusters"): propensity(
        refit=lambda self, x, counts: api.PropensityModel.refit(self, x, np.ones(len(counts)))
    ),
    ("clustering", "every unit is in one cluster"): clustering(lambda n: np.arange(n - 1)),
    ("clustering", "it is repeatable"): clustering(lambda n: np.arange(n) % (2 + next(CALLS))),
    ("clustering", "row order changes nothing"): clustering(lambda n: np.arange(n) // 10),
    ("neighbours", "it links each unit to others, once each"): made(
        api.Neighbours, network=lambda self, units: api.Network(sparse.eye_array(len(units.outcome), format="csr"))
    ),
    ("neighbours", "the order of rows does not matter"): made(
        api.Neighbours, network=lambda self, units: api.Network.within(np.arange(len(units.outcome)) // 7)
    ),
    ("neighbours", "the links do not follow treatments or outcomes"): made(
        api.Neighbours, network=lambda self, units: api.Network.within(1 * (units.outcome > 0.5))
    ),
    ("f_alpha", "each policy has mass 1 on [0, 1] for every cluster"): made(
        api.FAlpha, policies=lambda self, sample: [api.Policy("a", np.array([0.2, 0.4]), np.array([0.5, 0.4]))]
    ),
    ("estimator", "a large randomised trial gives the true means"): estimator(
        estimate=lambda self, counts, ratio: plain_mean(self, counts, ratio)[::-1]
    ),
    ("estimator", "counts act as copied clusters"): estimator(
        estimate=lambda self, counts, ratio: plain_mean(self, 1.0 * (counts > 0), ratio)
    ),
    ("estimator", "derivatives match finite differences"): estimator(
        linearize=lambda self: api.EstimatorModel.linearize(self)._replace(by_ratio=0 * self.weights.totals)
    ),
    ("estimator", "it keeps to a target, if it says that it handles them"): made(
        type(estimator(estimate=unaimed)), handles_targets=True
    ),
    ("response", "the responders' weights add up to the target"): response(
        probability=lambda self, x: np.ones(len(self.sample.outcome))
    ),
    ("response", "a refit with counts equals a fit to copied clusters"): response(
        refit=lambda self, counts: self.parameters
    ),
    ("response", "derivatives match finite differences"): response(influence=lambda self: np.zeros((30, 1))),
    ("inference", "the covariance is positive semi-definite"): inference(lambda: 1j),
    ("inference", "the standard error of a plain mean is right"): inference(lambda: 0.5),
    ("inference", "it is repeatable"): inference(lambda: 1 + 1e-6 * next(CALLS)),
    ("sensitivity", "the expected confounder has mean 0 and a variance of at most 1"): sensitivity(lambda h: h + 0.01),
    ("sensitivity", "it is higher for the treated"): sensitivity(lambda h: -h),
    ("sensitivity", "it depends on a unit's own cluster only"): sensitivity(lambda h: h - h.mean()),
    ("program", "each cluster's chances sum to 1"): program(chances=lambda self, uptake, *_: 0.9 * uptake.chances()),
    ("program", "counts act as copied clusters"): program(
        chances=lambda self, uptake, *_: uptake.chances(-uptake.log_odds.mean())
    ),
    ("program", "derivatives match finite differences"): program(influence=lambda self, uptake, value: np.zeros(1)),
    ("design", "potential outcomes are fixed"): design(outcome=lambda units, own, others: units + next(CALLS)),
    ("design", "outcomes are linear if declared so"): design(outcome=lambda units, own, others: others**2),
}


def changed(kind, name, **methods):
    return type("Wrong", (type(plugin(kind, name, **({"arm": "arm"} if kind == "propensity" else {}))),), methods)


def halved(self, sample):
    model = plugin("propensity", "trial", arm="arm").model(sample)
    right = model.log_propensity
    model.log_propensity = lambda parameters: right(parameters) - np.log(2)
    return model


def reversed_arms(self, sample, propensity):
    return sample.clusters.expand(propensity.summary.arms[::-1])


def test_the_checks_of_a_trial_can_fail():
    wrong = [
        changed("propensity", "trial", model=halved)(arm="arm"),
        changed("allocation", "as_assigned", predictor=reversed_arms)(),
    ]
    for own in wrong:
        (claim,) = arms.CHECKS[own.kind]
        assert "should be" in run_checks(own.kind, own, {})[claim]


def test_every_check_has_a_wrong_plugin():
    """Those of features together have theirs in test_together.py."""
    assert WRONG.keys() == {(kind, claim) for kind in CHECKS for claim in CHECKS[kind] if claim not in together.QUICK}


@pytest.mark.parametrize(("kind", "claim"), WRONG)
def test_each_check_can_fail(kind, claim):
    failure = run_checks(kind, WRONG[kind, claim], {})[claim]
    assert failure and "Error" not in failure


@pytest.mark.parametrize("right", [allocation(), propensity(), estimator(), inference(lambda: 1), design()])
def test_the_wrong_plugins_pass_without_their_faults(right):
    assert not any(run_checks(right.kind, right, {}).values())


def test_the_pytest_helper():
    check_plugin("allocation", "cluster_effect", sd=3)
    with pytest.raises(AssertionError, match="mean probability is α"):
        check_plugin("allocation", WRONG["allocation", "mean probability is α"])
