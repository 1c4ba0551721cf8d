"""Designs whose outcomes depend on which neighbours are treated, and whose true values are therefore simulated."""

import dataclasses

import numpy as np
import pytest

from studyrunner import StudyError
from studyrunner.numerics import Clusters
from studyrunner.plugin import Covariates, Design, Network, Population, Sample, built_in
from studyrunner.registry.names import current_registry
from studyrunner.settings import SimulationSettings, build_settings
from studyrunner.simulation.experiment import Experiment
from studyrunner.simulation.replicates import Simulator
from support import enumerated, plugin, sample_of, vectors

ALPHA, SIZE, CLUSTERS = [0.25, 0.75], 4, 150
X = np.array([-1.5, -0.5, 0.5, 1.5])


def outcome_in_fours(own, treatments):
    """Only the next unit around its cluster affects a unit, and a treated one twice as much."""
    following = np.roll(treatments.reshape(-1, SIZE), -1, axis=1).ravel()
    return own + np.resize([2, 4, 6, 0], len(own)) * (1 + own) * following


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ring(Design):
    linked: bool = False
    is_trial: bool = False
    sample_size: int | None = None

    def population(self, data, propensity, rng):
        clusters, units = Clusters(np.full(CLUSTERS, SIZE)), np.arange(CLUSTERS * SIZE)
        arm = clusters.expand(np.resize(ALPHA, CLUSTERS))
        sample = Sample(
            clusters=clusters,
            treatment=1.0 * (units % SIZE < arm * SIZE),
            outcome=np.zeros(len(units)),
            covariates=Covariates(np.resize(X, (len(units), 1)), ("x",)),
            columns={"arm": arm},
            network=Network.of_links(len(units), units, np.roll(units.reshape(-1, SIZE), -1, 1).ravel())
            if self.linked
            else None,
        )
        truth = (
            built_in("propensity", "trial", arm="arm")
            if self.is_trial
            else built_in("propensity", "known", coefficients=(0, 0.6))
        )
        return Population(
            sample=sample,
            propensity=truth,
            analysed_with=truth,
            outcome_of_treatments=outcome_in_fours,
            sample_size=self.sample_size,
        )


def settings_of(design, **changes):
    config = {
        "data": {},
        "design": design,
        "clustering": "column",
        "propensity": "logit",
        "allocation": "independent_logit",
        "f_alpha": "none",
        "estimator": "ipw",
        "inference": "sandwich",
        "alpha": {"values": ALPHA},
    }
    return build_settings(SimulationSettings, config | changes, current_registry())


def exact_means(chances):
    """(3, K), from the probability (16, K) of each vector of a cluster."""
    treated = vectors(SIZE)
    outcomes = np.array([outcome_in_fours(vector, vector) for vector in treated])
    groups = (1 - treated, treated, 1 + 0 * treated)
    return np.array([((group * outcomes).T @ chances / (group.T @ chances)).mean(axis=0) for group in groups])


def assert_true_means(experiment, expected):
    evaluations = experiment.true_means()[:, 0]
    error = evaluations.std(axis=0, ddof=1) / np.sqrt(len(evaluations))
    assert error.max() < 0.01 * expected.max()
    assert np.all(np.abs(evaluations.mean(axis=0) - expected) < 4.5 * error + 1e-9)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(("name", "options"), [("independent_logit", {}), ("cluster_effect", {"sd": 2.0})])
def test_true_values_are_those_over_all_vectors(name, options, linked):
    allocation = plugin("allocation", name, **options)
    chances, _ = enumerated(allocation, sample_of([SIZE]), 0.6 * X, ALPHA)
    assert_true_means(Experiment(settings_of(Ring(linked=linked), allocation=allocation), None), exact_means(chances))


@pytest.mark.parametrize("linked", [False, True])
def test_true_values_of_a_trial_with_fixed_counts(linked):
    chances = 1.0 * (vectors(SIZE).sum(axis=1)[:, None] == SIZE * np.array(ALPHA))
    settings = settings_of(Ring(linked=linked, is_trial=True), allocation="as_assigned")
    assert_true_means(Experiment(settings, None), exact_means(chances))


@pytest.mark.parametrize("sample_size", [None, 300])
def test_weights_for_the_vector_are_unbiased_and_those_for_the_count_are_not(sample_size):
    methods = {exposure: {"estimator": {"name": "ipw", "exposure": exposure}} for exposure in ("vector", "count")}
    settings = settings_of(Ring(sample_size=sample_size), allocation="bernoulli", methods=methods, replicates=60)
    results = Simulator(current_registry(), 1).run(settings)
    errors = results["mean_outcome"].sel(stat="estimate") - results["mean_outcome_truth"]
    z = np.abs(errors.mean("replicate")) / errors.std("replicate") * np.sqrt(60)
    assert z.sel(method_name="vector").max() < 4 < z.sel(method_name="count").max()
    assert (results["mean_outcome_truth_se"] > 0).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"program": {"name": "odds_multiplier", "values": [2]}}, "program=odds_multiplier"),
        ({"neighbours": {"name": "cluster", "levels": [0, 2]}}, "neighbours.levels"),
    ],
)
def test_what_cannot_be_drawn_is_refused(change, cause):
    with pytest.raises(StudyError, match=f"design=Ring depend on which neighbours .* no true values for {cause}"):
        Experiment(settings_of(Ring(), **change), None)
