"""design=random: its truths are right, and the recommended methods hold up on a seeded slice of its populations."""

import dataclasses

import numpy as np
import pytest
import random_populations
from scipy import stats

import studyrunner
from studyrunner import StudyError
from studyrunner.settings import Method
from studyrunner.simulation.experiment import Experiment
from support import plugin, words_of


def experiment(seed, **design):
    settings = random_populations.study(seed, ["recommended"])
    return Experiment(dataclasses.replace(settings, design=dataclasses.replace(settings.design, **design)), None)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("seed", [0, 1, 2, 3], ids=["clusters, normal", "network, binary", "count", "trial, time"])
def test_weights_by_the_true_propensity_are_unbiased_for_its_truths(seed):
    """They rest on no model of the outcome, so they check the true values and the draws against each other."""
    settings = random_populations.study(seed, [])
    design = dataclasses.replace(settings.design, complications=("bend", "by_number", "varies_with_mean"))
    inference = plugin("inference", "network" if design.setting == "network" else "sandwich")
    oracle = Method(true_propensity=True, estimator=plugin("estimator", "ipw"), inference=inference)
    study = Experiment(dataclasses.replace(settings, design=design, methods={"oracle": oracle}), None)
    (means,) = study.true_means()
    truth = np.concatenate([measure.truth(means).ravel() for measure in study.measures.values()])
    errors = np.array([study.replicate(index).values[0, 0] for index in range(40)]) - truth
    errors = errors[:, np.nan_to_num(errors.std(axis=0)) > 0]
    assert errors.shape[1] > 10 and np.abs(stats.ttest_1samp(errors, 0).statistic).max() < 4


@pytest.mark.monte_carlo
def test_slopes_hold_up_or_are_doubted_although_most_populations_break_their_assumption():
    """Without the confounders that the propensity lacks, they cover 79%, and 16% are far out with no warning."""
    rows = random_populations.populations(random_populations.without_times(range(5000, 5224)), ["additive"])
    assert rows.failure.str.contains("^$|No cluster has both treated and untreated").all()
    found = random_populations.summary(rows)
    assert found["coverage"] > 86 and found["and not warned"] < 6


def test_each_seed_gives_another_population_and_the_same_seed_the_same():
    first, again, other = (experiment(seed, outcome="normal").population for seed in (0, 0, 4))
    assert np.array_equal(first.sample.treatment, again.sample.treatment) and first.notes == again.notes
    assert len(first.sample.treatment) != len(other.sample.treatment)


def test_its_loss_depends_on_a_covariate_and_treatment_together():
    population = experiment(0, complications=("loss",)).population
    sample = population.sample
    treated, untreated = (
        population.loss(dataclasses.replace(sample, treatment=0 * sample.treatment + a)) for a in (1, 0)
    )
    assert abs(np.corrcoef(treated - untreated, sample.covariates.values[:, 0])[0, 1]) > 0.99
    assert experiment(0, complications=()).population.loss is None


def test_it_says_what_it_needs():
    with pytest.raises(StudyError, match=r"blocks needs design\.setting=trial"):
        experiment(0, complications=("blocks",))
    with pytest.raises(StudyError, match="Add study=trial"):
        experiment(0, setting="trial")


@pytest.mark.end_to_end
def test_its_study_runs_and_the_report_says_what_the_lot_gave(cli):
    cli("simulate", "study=random_populations", "replicates=2", "workers=1", "report=false", "output=out")
    network = studyrunner.select_run(studyrunner.load("out"), "network")
    assert "units in a network" in network.attrs["data_notes"] and "of those units" in words_of(network)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("first", [5000, 5112])
def test_the_recommended_methods_hold_up(first):
    """On 112 populations chance moves the coverage by about 1.2 points, and one or two may be far out by chance."""
    found = random_populations.summary(random_populations.populations(range(first, first + 112)))
    assert not found["failed"] and 92 <= found["coverage"] <= 98.5
    assert found["and not warned"] < 4 and found["sound, but told of bias"] <= 5
