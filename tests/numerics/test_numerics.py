import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from studyrunner.numerics import Basis, Clusters, maximize, maximize_together, solve_intercept
from studyrunner.numerics.bands import band_critical_value
from studyrunner.numerics.neighbours import count_distributions, independent_means
from studyrunner.numerics.newton import differentiate
from studyrunner_plugins._mixed_logit.random_intercept import RandomIntercept, log_marginal
from studyrunner_plugins._regression.leverage import leverage


@given(st.lists(st.integers(1, 30), min_size=1, max_size=8), st.sampled_from([0, 1, 10, 200, 1e4]), st.integers(0, 99))
def test_intercepts_hit_alpha(sizes, spread, seed):
    clusters, alpha = Clusters(np.array(sizes)), np.array([1e-9, 0.01, 0.37, 0.5, 0.9, 1 - 1e-9])
    predictor = np.random.default_rng(seed).normal(50, spread, clusters.n_units)
    linear = clusters.expand(solve_intercept(clusters, predictor, alpha)) + predictor[:, None]
    np.testing.assert_allclose(clusters.mean(special.expit(linear)), np.tile(alpha, (len(sizes), 1)), rtol=1e-7)
    np.testing.assert_allclose(clusters.mean(special.expit(-linear)), np.tile(1 - alpha, (len(sizes), 1)), rtol=1e-7)


def test_blocks_and_panels_cover_every_unit_once():
    clusters = Clusters(np.random.default_rng(0).integers(1, 400, 300))
    units = np.arange(clusters.n_units)
    assert len(clusters.batches) > 1 and len(clusters.panels) > 1
    assert np.array_equal(np.concatenate([units[part] for _, part, _ in clusters.batches]), units)
    assert np.array_equal(np.sort(np.concatenate([p.units[p.present > 0] for p in clusters.panels])), units)


@pytest.mark.parametrize("sd", [0.2, 1, 3, 5, 8, 14])
@pytest.mark.parametrize(("size", "share"), [(1, 1), (8, 0), (8, 0.5), (500, 0), (3000, 0.3)])
def test_quadrature_against_adaptive_integration(sd, size, share):
    predictor, treatment = np.random.default_rng(0).normal(-1, 1, size), 1.0 * (np.arange(size) < share * size)
    found = log_marginal(Clusters(np.array([size])), treatment, predictor, sd)[0]

    def density(u):
        return np.exp(
            special.log_expit((2 * treatment - 1) * (predictor + sd * u)).sum() + stats.norm.logpdf(u) - found
        )

    assert integrate.quad(density, -12, 12, points=np.linspace(-2, 2, 81), limit=500)[0] == pytest.approx(1, abs=2e-8)


@pytest.mark.parametrize("sd", [1, 1.5, 3, 5])
@pytest.mark.parametrize(("size", "share"), [(60, 0.5), (400, 0.05), (400, 0.99)])
def test_quadrature_where_a_narrow_integrand_saves_nodes(sd, size, share):
    test_quadrature_against_adaptive_integration(sd, size, share)


@pytest.mark.parametrize("points", [1, 3, 25, None])
def test_scores_against_finite_differences(points):
    rng, clusters = np.random.default_rng(0), Clusters(np.array([1, 2, 5, 9, 30]))
    matrix, counts = np.column_stack([np.ones(47), rng.normal(size=(47, 2))]), rng.random(5)
    likelihood, at = RandomIntercept(clusters, 1.0 * (rng.random(47) < 0.4), matrix), np.array([-0.3, 0.5, 0.2, 1.3])
    found = likelihood.derivatives(at, counts, points)
    score = differentiate(lambda x: likelihood.derivatives(x, counts, points).log_likelihood, at, 1e-4)
    np.testing.assert_allclose(found.score, score, atol=1e-5)
    if points != 3:  # a coarse rule's information only steers the search
        hessian = differentiate(lambda x: counts @ likelihood.derivatives(x, counts, points).score, at, 1e-4)
        np.testing.assert_allclose(found.information, -hessian, atol=1e-4)


def test_neighbour_counts_are_binomial_for_equal_probabilities():
    for size in (1, 2, 7, 150):
        ((_, found),) = count_distributions(Clusters(np.array([size])), np.full((size, 1), 0.5), np.ones(1))
        np.testing.assert_allclose(found[1, 0], stats.binom.pmf(np.arange(size), size - 1, 0.5), atol=1e-12)


@pytest.mark.parametrize("freedom", [20, np.inf])
def test_bands_hold_their_level_and_are_tight(freedom):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 40)
    correlation = np.exp(-(((x[:, None] - x) / 0.5) ** 2))
    draws = rng.multivariate_normal(np.zeros(40), correlation, 100_000, method="eigh")
    if np.isfinite(freedom):
        draws /= np.sqrt(rng.chisquare(freedom, (len(draws), 1)) / freedom)
    critical = band_critical_value(np.diagonal(correlation, 1), 0.95, freedom)
    assert 0.948 < (np.abs(draws).max(axis=1) <= critical).mean() < 0.96


def test_a_log_probability_stays_negative_where_the_odds_are_capped():
    assert -1 < log_marginal(Clusters(np.array([1])), np.ones(1), np.full(1, 16.0), 29)[0] < 0


@pytest.mark.parametrize("sizes", [[1, 2, 5, 5, 8], [400]])
def test_means_over_neighbours_against_convolution(sizes):
    clusters, rng = Clusters(np.array(sizes)), np.random.default_rng(0)
    probability, table = rng.beta(0.7, 0.7, (sum(sizes), 2)), rng.normal(size=(max(sizes), 3))
    found = independent_means(clusters, probability, lambda size: table[:size], 3)
    for first, size in zip(clusters.starts, sizes, strict=True):
        for k in range(2):
            distribution = np.ones(1)
            for p in probability[first + 1 : first + size, k]:
                distribution = np.convolve(distribution, [1 - p, p])
            np.testing.assert_allclose(found[first, k], distribution @ table[:size], atol=1e-9)


def test_maximising_together_ends_where_each_would_alone():
    """Cauchy locations: not concave, so steps are turned and halved. The last parameter does nothing in one."""
    rng = np.random.default_rng(0)
    data, starts = 3 * rng.standard_cauchy((12, 9, 2)), 5 * rng.normal(size=(12, 2))
    used = np.vstack([np.ones((11, 2)), [1, 0]])

    def one(k, x):
        r = (data[k] - x) * used[k]
        bend = used[k] * (2 * (1 - r**2) / (1 + r**2) ** 2).sum(axis=0)
        return -np.log1p(r**2).sum(), (2 * r / (1 + r**2)).sum(axis=0), np.diag(bend)

    found = maximize_together(lambda which, x: tuple(map(np.array, zip(*map(one, which, x), strict=True))), starts)
    for k, optimum in enumerate(found):
        alone = maximize(lambda x, k=k: one(k, x), starts[k])
        assert optimum.converged and optimum.flat.shape == alone.flat.shape == (2, k == 11)
        np.testing.assert_allclose(optimum.parameters, alone.parameters, atol=1e-9)


def test_leverage_is_the_hat_matrix_summed_over_clusters():
    rng, clusters = np.random.default_rng(0), Clusters(np.array([1, 4, 2, 5]))
    matrix, weight = rng.normal(size=(12, 3)), rng.uniform(0, 2, 12)
    hat = np.square(np.linalg.qr(np.sqrt(weight)[:, None] * matrix)[0]).sum(axis=1)
    np.testing.assert_allclose(leverage(clusters, matrix, weight), clusters.sum(hat))


def test_terms_that_share_a_name_are_named_once():
    basis = Basis(np.random.default_rng(0).normal(size=(50, 2)), ("spline", "spline"), "model")
    assert basis.terms_along(np.ones((3, 1))) == ["spline"]
