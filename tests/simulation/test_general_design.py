import numpy as np
import pytest

from studyrunner import StudyError
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.experiment import Experiment
from studyrunner.simulation.truth import true_means


def experiment(design, **changes):
    config = {"design": {"name": "general", "population_size": 400} | design, "alpha": {"values": [0.3, 0.5]}}
    config |= {"clustering": "column", "propensity": "mixed_logit", "allocation": "bernoulli", "f_alpha": "none"}
    config |= {"estimator": "hajek", "inference": "sandwich", "data": {}} | changes
    return Experiment(build_settings(SimulationSettings, config, current_registry()), None)


def test_the_true_effects_are_those_of_the_options():
    for design, share in [({}, np.array([0.3, 0.5])), ({"threshold": 0.6}, np.array([0.3, 0.5]) ** 2)]:
        own = experiment({"cluster_size": [3, 3]} | design)
        means = true_means(own.population, own.counterfactual, own.targets)[0, 0]
        np.testing.assert_allclose(means[1] - means[0], -0.5 + 0.3 * share)
        np.testing.assert_allclose(np.diff(means[0]), -np.diff(share))


@pytest.mark.parametrize("exposure", ["vector", "count"])
def test_samples_from_the_population_give_unbiased_ipw_with_the_true_propensity(exposure):
    method = {"true_propensity": True, "estimator": {"name": "ipw", "exposure": exposure}}
    own = experiment({"cluster_size": [2, 5], "outcome": "binary", "context": 0.6}, methods={"known": method})
    truth = true_means(own.population, own.counterfactual, own.targets)[0, 0, :2].ravel()
    found = np.array([own.replicate(index).values[0, 0, :4] for index in range(200)])
    assert np.all(np.abs(found.mean(axis=0) - truth) < 4 * found.std(axis=0) / np.sqrt(200))


def test_a_methods_formula_may_use_the_designs_covariates_and_nothing_else():
    methods = {"wider": {"propensity": {"name": "mixed_logit", "formula": ". + cluster_mean(x1)"}}, "plain": {}}
    methods["shared"] = {"estimator": "regression"}
    found = experiment({"context": 1.5, "n_clusters": 200, "cluster_size": [5, 8]}, methods=methods).replicate(0)
    assert found.failures == [""] * 3 and found.warned[1:] == [True, True]
    with pytest.raises(StudyError, match=r"its covariates \(x1, x2\)"):
        experiment({}, propensity={"name": "logit", "formula": "age"})
