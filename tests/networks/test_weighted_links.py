"""Links with weights and several terms."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from studyrunner import StudyError
from studyrunner.analysis.weights.binding import bind
from studyrunner.plugin import FittedPropensity, Neighbours, Network
from studyrunner.plugin.laws.eligibility import EligiblePart
from support import assert_matches, on_a_map, plugin, sample_of, vectors, within_radius

ALPHA = np.array([0.25, 0.5])


def with_two_terms(sizes, ineligible=()):
    rng, n = np.random.default_rng(0), sum(sizes)
    terms = {name: rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5) * (1 - np.eye(n)) for name in ("near", "far")}
    eligible = ~np.isin(np.arange(n), ineligible) if ineligible else None
    return dataclasses.replace(sample_of(sizes), network=Network.of_terms(terms), eligible=eligible), terms


def expected_over(treatments, chances, terms):
    """(2, n, E), with the unconditional mean for a treatment that a unit cannot have."""
    exposures = np.stack([treatments @ weights.T for weights in terms.values()], axis=-1)
    given = [chances[:, None] * (treatments == own) for own in (0, 1)]
    given = [np.where(mass.any(axis=0), mass, chances[:, None]) for mass in given]
    return np.array([np.einsum("vj,vje->je", mass / mass.sum(axis=0), exposures) for mass in given])


@pytest.mark.parametrize(("name", "options"), [("independent_logit", {}), ("cluster_effect", {"sd": 1.5})])
def test_the_expected_exposure_is_that_over_all_vectors(name, options):
    sample, terms = with_two_terms([3, 2, 4], ineligible=(4, 6))
    allocation, part = plugin("allocation", name, **options), EligiblePart(sample)
    predictor = np.linspace(-1, 1, 7)
    law = allocation.law(part.sample, predictor, ALPHA, 0)
    chances = np.exp([law.log_probability(vector).sum(axis=0) for vector in vectors(7)])
    treatments = np.array([part.by_unit(vector) for vector in vectors(7)])
    found = bind(allocation, sample, predictor, ALPHA, 0).counterfactual.expected_exposure()
    for column in range(len(ALPHA)):
        assert_matches(found[..., column], expected_over(treatments, chances[:, column], terms), 1e-6)


def test_the_expected_exposure_under_fixed_counts():
    sample, terms = with_two_terms([4, 4, 4, 4])
    sample = dataclasses.replace(
        sample,
        treatment=np.array([1, 0, 0, 0] * 2 + [1, 1, 0, 0] * 2, dtype=float),
        columns={"arm": np.repeat(ALPHA, 8)},
    )
    fitted, allocation = (
        FittedPropensity(plugin("propensity", "trial", arm="arm").model(sample)),
        plugin("allocation", "as_assigned"),
    )
    found = bind(allocation, sample, allocation.predictor(sample, fitted), ALPHA, 0).counterfactual.expected_exposure()
    for column, treated in enumerate((1, 2)):
        of_a_cluster = [vector for vector in vectors(4) if vector.sum() == treated]
        treatments = np.array([np.concatenate(parts) for parts in itertools.product(of_a_cluster, repeat=4)])
        assert_matches(found[..., column], expected_over(treatments, np.ones(len(treatments)), terms), 1e-12)


def test_without_a_network_the_exposure_is_the_number_of_others_treated():
    sample = dataclasses.replace(sample_of([2, 3]), treatment=np.array([1.0, 0, 1, 1, 0]))
    assert sample.exposure.tolist() == [[0], [1], [1], [1], [2]]
    counterfactual = bind(plugin("allocation", "bernoulli"), sample, np.zeros(5), ALPHA, 0).counterfactual
    assert_matches(counterfactual.expected_exposure()[1, :, 0], np.outer([1, 1, 2, 2, 2], ALPHA), 1e-12)


def test_links_become_terms_and_keep_their_weights_in_another_order():
    network = Network.of_links(
        3, [0, 0, 1, 2, 2], [1, 1, 2, 0, 2], [2, 3, 0, -1, 9], ["kin", "work", "kin", "kin", "kin"]
    )
    assert network.term_names == ("kin", "work")
    assert network.matrix.toarray().tolist() == [[0, 1, 0], [0, 0, 0], [1, 0, 0]]
    treatment, order = np.array([1.0, 1, 0]), np.array([2, 0, 1])
    assert network.exposure(treatment).tolist() == [[2, 3], [0, 0], [-1, 0]]
    assert network.reordered(order).exposure(treatment[order]).tolist() == [[-1, 0], [2, 3], [0, 0]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 0], [1, 1], [0.5, 0.5]), "listed more than once"),
        (([0, 1], [1, 0], [0.5]), "one value for each link"),
        (([0, 1], [1, 0], [0.5, np.nan]), "not finite"),
    ],
)
def test_doubtful_weights_are_refused(arguments, cause):
    with pytest.raises(StudyError, match=cause):
        Network.of_links(2, *arguments)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Made(Neighbours):
    make: object

    def network(self, units):
        distance = cdist(units.coordinates.points, units.coordinates.points)
        return self.make(np.where((distance > 0) & (distance <= 1), distance, 0))


def reweighted_in_place(distance):
    network = Network(distance > 0)
    network.matrix.data *= 0.5
    return network


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "contextual", "regression"])
@pytest.mark.parametrize(
    ("make", "what"),
    [
        (lambda distance: Network(sparse.csr_array(distance)), "weights"),
        (lambda distance: Network(2 * (distance > 0)), "weights"),
        (reweighted_in_place, "weights"),
        (lambda distance: Network.of_terms({"all": distance > 0, "far": distance > 0.5}), "several terms"),
    ],
)
def test_an_estimator_that_cannot_use_them_refuses_by_name(estimator, make, what):
    with pytest.raises(StudyError, match=f"estimator={estimator} cannot be used .* does not handle links with {what}"):
        within_radius(on_a_map(60), neighbours=Made(make=make), estimator=estimator)


def test_a_dense_matrix_of_ones_is_plain_links():
    frame = on_a_map(200)
    found = within_radius(frame, neighbours=Made(make=lambda distance: Network(distance > 0)))
    assert_matches(found["indirect"], within_radius(frame)["indirect"], 1e-12)


def test_a_unit_cannot_be_its_own_neighbour():
    with pytest.raises(StudyError, match="neighbours=Made makes some units their own neighbours"):
        within_radius(on_a_map(60), neighbours=Made(make=lambda distance: Network(distance + np.eye(60) > 0)))
