"""Every built-in plugin passes its checks, and every check fails on a plugin that is wrong in its way."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import sparse, special

from studyrunner import plugin as api
from studyrunner.plugin.base import KINDS
from studyrunner.registry.names import registry_for
from studyrunner.testing import arms, check_plugin, together
from studyrunner.testing.checks import CHECKS, _verdicts, run_checks
from support import plugin

CALLS = itertools.count()


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in KINDS for name in registry_for(None).plugins(kind)]
)
def test_built_in_plugins_pass(kind, name):
    check_plugin(kind, name)


def verdict(own, claim, checks=None):
    """Of that one check."""
    (found, *_) = _verdicts(claim, (checks or CHECKS[own.kind])[claim], own)
    return found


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
    return np.tensordot(mass * ratio, self.weights.cluster_means(self.sample.outcome), 1) / mass.sum()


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


def by_treatments(outcome):
    def population(self, data, propensity, rng):
        return api.Population(sample=data, propensity=propensity, outcome_of_treatments=outcome)

    return made(api.Design, population=population, uses_data=True)


def regression(link=special.expit, report=lambda slopes: slopes, draw=None, **methods):
    """A right propensity for independent units, but for what is changed."""

    def chance(self, x):
        return link(x[0] + self.sample.covariates.values @ x[1:])

    def log_propensity(self, x):
        return self.sample.clusters.sum(np.log(np.where(self.sample.treatment, chance(self, x), 1 - chance(self, x))))

    def summary(self, x):
        return api.PropensitySummary(
            coefficients=dict(zip(["Intercept", *self.sample.covariates.terms], [x[0], *report(x[1:])], strict=True))
        )

    def redraw(self, x, rng):
        p = chance(self, x)
        treated = rng.random(len(p)) < p if draw is None else draw(p, self.sample, rng)
        return dataclasses.replace(self.sample, treatment=1.0 * treated)

    right = {"log_propensity": log_propensity, "summary": summary, "redraw": redraw}
    model = type("Model", (api.PropensityModel,), right | methods)
    return made(api.Propensity, model=lambda self, sample: model(sample, np.zeros(3)))


def cauchy(x):
    return 0.5 + np.arctan(x) / np.pi


def rows(change, **fields):
    def uncertainty(self, estimation, rng):
        return api.Uncertainty(change(estimation.by_group(), rng), **fields)

    return made(api.Inference, uncertainty=uncertainty)


def from_the_count(self, counts, ratio):
    """It takes the expected number of treated neighbours for the expected exposure."""
    sample, alpha = self.sample, self.weights.counterfactual.alpha
    terms = np.column_stack([np.ones(len(sample.outcome)), sample.treatment, sample.exposure])
    level, direct, *slopes = np.linalg.lstsq(terms, sample.outcome)[0]
    return (
        level
        + direct * np.array([0 * alpha, 1 + 0 * alpha, alpha])
        + sum(slopes) * sample.eligible_others.mean() * alpha
    )


def favours_the_treated(sample, predictor, alpha):
    return alpha + 0.1 * (sample.treatment - sample.clusters.expand(sample.coverage))[:, None]


def others_given_nothing(self, treatment):
    joint = self.log_probability(treatment)
    return joint, self.clusters.expand(joint)


def depends_on_other_clusters(sample, predictor, alpha):
    centred = predictor - sample.clusters.expand(sample.clusters.mean(predictor))
    return alpha + 0.1 * (centred / np.abs(centred).sum())[:, None]


def mixed_by_alpha(self, counts, ratio):
    untreated, treated, _ = plain_mean(self, counts, ratio)
    return np.array([untreated, treated, untreated + self.weights.counterfactual.alpha * (treated - untreated)])


def without(part):
    """The logit law of `regression`, with that part taken from its last covariate."""

    def log_propensity(self, x):
        log_odds = x[0] + self.sample.covariates.values @ x[1:] - x[2] * part(self.sample)
        return self.sample.clusters.sum(special.log_expit((2 * self.sample.treatment - 1) * log_odds))

    return log_propensity


def augmented(over):
    """Weighted residuals of a line in the covariates, plus its mean prediction under the weights `over(weights)`."""

    @np.errstate(invalid="ignore")
    def estimate(self, counts, ratio):
        sample, weights, copies = self.sample, self.weights, self.sample.clusters.expand(counts)
        terms, root = (
            np.column_stack([np.ones(len(copies)), sample.covariates.values]),
            np.sqrt(weights.population * copies),
        )
        predicted = terms @ np.linalg.lstsq(root[:, None] * terms, root * sample.outcome)[0]
        mass, share = weights.mass * (counts * ratio)[:, None], over(weights) * copies[:, None]
        residual, total = (
            np.einsum("ik,itk->tk", mass, part)
            for part in (weights.cluster_means(sample.outcome - predicted), weights.totals)
        )
        return predicted @ share / share.sum(axis=0) + residual / total

    return made(type(estimator(estimate=estimate)), handles_targets=True)


def with_half_its_errors(self, sample, weights):
    model = type(plugin("estimator", "additive")).model(self, sample, weights)
    right = model.own_error()
    model.own_error = lambda: right._replace(deviations=right.deviations / 2)
    return model


WRONG = {
    ("estimator", "its own standard errors match the spread over repeated trials"): type(
        "Wrong", (type(plugin("estimator", "additive")),), {"model": with_half_its_errors}
    )(),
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
    ("neighbours", "it links each unit to others"): made(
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
    ("estimator", "it keeps to a target"): made(type(estimator(estimate=unaimed)), handles_targets=True),
    ("estimator", "links with weights give the true means"): made(
        type(estimator(estimate=from_the_count)), unsupported=lambda self, study: None
    ),
    ("estimator", "a resample follows the refitted propensity"): estimator(
        estimate=lambda self, counts, ratio: plain_mean(self, counts, 1)
    ),
    ("estimator", "a resample follows the refitted response model"): made(
        type(estimator()), handles_targets=True, reweighted=lambda self, model, weights: model
    ),
    ("estimator", "it is repeatable"): estimator(
        estimate=lambda self, counts, ratio: plain_mean(self, counts, ratio) + 1e-6 * next(CALLS)
    ),
    ("estimator", "it gives the same for another outcome as if built anew"): made(
        type(estimator()), with_outcome=lambda self, model, outcome: model
    ),
    ("estimator", "its own weights are those that it uses"): estimator(
        own_weights=lambda self: np.full((len(self.sample.outcome), 3, 2), 1 / len(self.sample.outcome))
    ),
    ("allocation", "the law does not follow the observed treatments or outcomes"): independent(favours_the_treated),
    ("allocation", "who is treated, given how many, is as `selection` says"): allocation(
        selection=lambda self: np.outer(np.arange(len(self.log_odds)), [1, 1, 1])
    ),
    ("clustering", "the clusters do not follow treatments or outcomes"): made(
        api.Clustering, labels=lambda self, units, rng: (units.outcome // 1).astype(int)
    ),
    ("propensity", "the fit recovers known parameters"): regression(
        refit=lambda self, x, counts: 0.8 * api.PropensityModel.refit(self, x, counts)
    ),
    ("propensity", "the slopes that it reports are those that it used"): regression(report=lambda slopes: slopes[::-1]),
    ("propensity", "its other statements of its law agree with log_propensity"): regression(
        selection=lambda self, x: -self.sample.covariates.values @ x[1:]
    ),
    ("propensity", "its draws follow its law"): regression(draw=lambda p, sample, rng: rng.random(len(p)) < 0.95 * p),
    ("inference", "the standard error of a difference is right"): rows(lambda rows, rng: rng.permuted(rows, axis=0)),
    ("inference", "clusters of one group are not taken as independent"): made(
        type(inference(lambda: 1)), handles_groups=True
    ),
    ("inference", "its rows are the groups' influences, in the direction that it says"): rows(
        lambda rows, rng: rows, direction=-1
    ),
    ("design", "outcomes depend on a unit's neighbours only"): by_treatments(lambda own, others: np.roll(others, 15)),
    ("design", "treatments are drawn as the propensity's law says"): design(
        propensity=regression(draw=lambda p, sample, rng: rng.random(len(p)) < p.mean())
    ),
    ("design", "what is drawn anew averages to the potential outcomes"): design(
        noise=lambda expected, rng: np.maximum(rng.normal(expected), 0)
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
    ("design", "every cluster is as likely to be chosen"): design(sample_size=9, choose=lambda rng: 5 * np.arange(9)),
    ("estimator", "an allocation that follows a covariate gives the true means"): estimator(estimate=mixed_by_alpha),
    ("propensity", "the fit follows every covariate of a known logit law"): regression(
        log_propensity=without(lambda sample: sample.covariates.values[:, 1] - np.cos(np.arange(len(sample.outcome))))
    ),
    ("propensity", "the fit does not follow the outcomes"): regression(
        log_propensity=without(lambda sample: sample.covariates.values[:, 1] - sample.outcome)
    ),
    ("inference", "it allows for the fit of the propensity"): inference(lambda: 1),
    ("inference", "its replicates vary around the estimate as estimates would"): rows(
        lambda rows, rng: rows, replicates=np.zeros((9, 3, 2))
    ),
    ("inference", "its degrees of freedom are no more than the clusters"): rows(
        lambda rows, rng: rows, degrees_of_freedom=599
    ),
    ("response", "its weights take the responders no further from the target"): response(
        probability=lambda self, x: np.where(self.sample.treatment, 0.8, 0.45)
    ),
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
        assert "should be" in verdict(own, claim, arms.CHECKS[own.kind]).detail


def test_every_check_has_a_wrong_plugin():
    """Those of features together have theirs in test_together.py."""
    assert WRONG.keys() == {(kind, claim) for kind in CHECKS for claim in CHECKS[kind] if claim not in together.QUICK}


@pytest.mark.parametrize(("kind", "claim"), WRONG)
def test_each_check_can_fail(kind, claim):
    status, _, detail = verdict(WRONG[kind, claim], claim)
    assert status == "FAILED" and "Error" not in detail, detail


def shared_by_the_cluster(p, sample, rng):
    return sample.clusters.expand(rng.random(len(sample.clusters))) < p


class WithChancesOfTheWholeSample(api.Estimator):
    """It keeps the chances that `for_design` saw, and so does not follow their refit."""

    weighs_by = None

    def for_design(self, propensity, counterfactual):
        chances = propensity.model.treatment_chances(propensity.parameters)

        def estimate(self, counts, ratio):
            mean = np.average(chances * self.sample.outcome, weights=self.sample.clusters.expand(counts))
            return np.full((3, 2), mean)

        return made(type(estimator(estimate=estimate)), weighs_by=None)

    def model(self, sample, weights):
        raise AssertionError("A run builds the model of the estimator that for_design gives.")


def fitted_when_built(self, sample):
    return plugin("propensity", "known", coefficients={"Intercept": special.logit(sample.treatment.mean())}).model(
        sample
    )


def by_cluster_totals(self, data, propensity, rng):
    def outcome(own, treatments):
        return data.clusters.expand(data.clusters.sum(treatments)) - treatments

    return api.Population(sample=data, propensity=propensity, outcome_of_treatments=outcome)


NOISE, STRAY = "what is drawn anew averages to the potential outcomes", np.random.default_rng(0)
SLOPES, DRAWS = "the slopes that it reports are those that it used", "its draws follow its law"
FURTHER_FAULTS = {
    "doubled logit slopes": (regression(report=lambda slopes: 2 * slopes), SLOPES),
    "doubled probit slopes": (regression(special.ndtr, report=lambda slopes: 2 * slopes), SLOPES),
    "standardised slopes": (regression(report=lambda slopes: slopes * [2, 0.5]), SLOPES),
    "one slope of an unknown link": (regression(cauchy, report=lambda slopes: slopes * [1, 1.3]), SLOPES),
    "slopes for a law that has none": (
        regression(log_propensity=coin, report=lambda slopes: [0.5, -0.4], refit=lambda self, x, counts: x),
        SLOPES,
    ),
    "no fit at all": (regression(refit=lambda self, x, counts: x), "the fit recovers known parameters"),
    "a fit of another likelihood": (
        regression(log_likelihood=lambda self, x: self.log_propensity(x * [1, 1, -1])),
        "the fit recovers known parameters",
    ),
    "a fit that no resample repeats": (
        made(api.Propensity, model=fitted_when_built),
        "a refit with counts equals a fit to copied clusters",
    ),
    "draws that a cluster shares": (regression(draw=shared_by_the_cluster), DRAWS),
    "draws for the wrong units": (regression(draw=lambda p, sample, rng: rng.random(len(p)) < p[::-1]), DRAWS),
    "chances that are not refitted": (WithChancesOfTheWholeSample(), "a resample follows the refitted propensity"),
    "weights that it denies using": (
        made(type(estimator()), weighs_by=None),
        "a resample follows the refitted propensity",
    ),
    "slopes under sorted names": (
        regression(
            summary=lambda self, x: api.PropensitySummary(
                coefficients=dict(zip(sorted(self.sample.covariates.terms), x[1:], strict=True))
            )
        ),
        SLOPES,
    ),
    "predictions for everybody": (augmented(lambda weights: np.ones(weights.unit_mass.shape)), "it keeps to a target"),
    "an exposure scaled by the largest asked for": (
        design(outcome=lambda units, own, others: others / np.max(others)),
        "potential outcomes are fixed",
    ),
    "noise for the whole population": (
        design(sample_size=9, noise=lambda expected, rng: expected + rng.normal(size=840)),
        NOISE,
    ),
    "noise from another generator": (design(noise=lambda expected, rng: STRAY.normal(expected)), NOISE),
    "clusters in the place of a network": (
        made(api.Design, population=by_cluster_totals, uses_data=True, handles_neighbours=True),
        "outcomes depend on a unit's neighbours only",
    ),
    "errors a tenth too small": (inference(lambda: 0.9), "the standard error of a plain mean is right"),
    "a unit's own entry": (by_treatments(lambda own, others: others), "outcomes depend on a unit's neighbours only"),
}


@pytest.mark.parametrize("fault", FURTHER_FAULTS)
def test_further_faults_fail(fault):
    status, _, detail = verdict(*FURTHER_FAULTS[fault])
    assert status == "FAILED" and "Error" not in detail, detail


def test_a_refusal_is_not_shown_as_a_pass(cli, study_folder):
    cli("plugins", "new", "inference", "mine")
    file = study_folder / "plugins" / "inference" / "mine.py"
    file.write_text(file.read_text().replace('beyond("groups")', "beyond()"))
    shown = cli("plugins", "check", "inference", "mine").out
    assert "refused clusters of one group are not taken as independent: inference=mine cannot" in shown
    assert shown.endswith("5 ok, 1 refused, 3 skipped.\n")


def test_a_plugin_that_refuses_everything_fails():
    with pytest.raises(AssertionError, match="It refused every one"):
        check_plugin("estimator", made(type(estimator()), unsupported=lambda self, study: "It is not written yet."))


def test_each_verdict_comes_before_the_next_check_runs():
    calls = []
    counting = clustering(lambda n: calls.append(n) or np.arange(n))
    assert next(run_checks("clustering", counting, {})).status == "ok" and len(calls) == 1


@pytest.mark.parametrize(
    "right",
    [
        allocation(),
        propensity(),
        *(regression(link) for link in (special.expit, special.ndtr, cauchy)),
        estimator(),
        augmented(lambda weights: weights.share[:, None] * weights.unit_mass),
        plugin("propensity", "logit", penalty=1),
        rows(lambda rows, rng: rows, direction=1),
        design(),
        design(propensity=regression(), noise=lambda expected, rng: rng.normal(expected)),
        by_treatments(lambda own, others: own),
    ],
)
def test_the_wrong_plugins_pass_without_their_faults(right):
    check_plugin(right.kind, right)


def test_the_pytest_helper():
    check_plugin("allocation", "cluster_effect", sd=3)
    with pytest.raises(AssertionError, match="mean probability is α"):
        check_plugin("allocation", WRONG["allocation", "mean probability is α"])
