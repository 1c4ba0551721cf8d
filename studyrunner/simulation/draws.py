"""New treatments, outcomes and clusters from a simulation's population."""

import dataclasses

import numpy as np

from studyrunner.analysis.weights.weighting import Fixed
from studyrunner.numerics import Array
from studyrunner.plugin import FittedPropensity, Population, PropensityModel, Sample
from studyrunner.plugin.laws.eligibility import EligiblePart
from studyrunner.settings import SimulationSettings
from studyrunner.simulation.compliance import Compliance
from studyrunner.simulation.populations import potential_outcomes, renewed


class Draws:
    def __init__(self, population: Population, truth: FittedPropensity, settings: SimulationSettings) -> None:
        self._population, self._truth, self._settings = population, truth, settings
        whole = population.sample
        self.compliance = None if whole.received is None else Compliance(population, self._named_arms(whole))

    def sample(self, rng: np.random.Generator) -> tuple[Fixed, Array | None]:
        """A replicate's sample with its true propensity; and the positions of its clusters, if those are drawn too."""
        n_clusters = len(self._population.sample.clusters)
        if (size := self._population.sample_size) is not None:
            choose = self._population.choose
            chosen = np.sort(rng.integers(n_clusters, size=size) if choose is None else choose(rng))
            return self._true_propensity(self.redraw(rng, chosen)), chosen
        if self._population.resample_clusters:
            chosen = np.sort(rng.integers(n_clusters, size=n_clusters))
            return self._resample(chosen, rng), chosen
        return self._true_propensity(self.redraw(rng)), None

    def redraw(self, rng: np.random.Generator, chosen: Array | None = None) -> Sample:
        """The whole population under new treatments, or the chosen clusters, which may repeat."""
        model, units = self._truth.model, np.arange(self._population.sample.clusters.n_units)
        if chosen is not None:
            whole = self._population.sample
            part, units = whole.take(chosen), whole.clusters.units_of(chosen)
            if whole.network is not None:
                network = whole.network.reordered(units)
                part = dataclasses.replace(part, network=network, is_unclustered=whole.is_unclustered)
            model = self.true_model(part)
        level: Array | float = 0.0
        if self._population.renew is not None:
            fresh, level = renewed(self._population, self._settings, rng)
            model = self.true_model(fresh)
        # Each method of inference says for itself what its groups are.
        sample = dataclasses.replace(model.redraw(self._truth.parameters, rng), group=None)
        if self.compliance is not None:
            sample = dataclasses.replace(sample, received=self.compliance.draw(sample, self._named_arms(sample), rng))
        outcome, noise = self._outcomes(sample, units) + level, self._population.noise
        return dataclasses.replace(sample, outcome=outcome if noise is None else noise(outcome, rng))

    def _outcomes(self, sample: Sample, units: Array) -> Array:
        """For a sample whose units are at those positions in the population."""
        outcome = potential_outcomes(self._population, sample, units)
        if by_arm := self._population.arm_outcomes:
            arm = self._named_arms(sample)
            for name, in_that_arm in by_arm.items():
                as_in_that_arm = dataclasses.replace(self._population, outcome=in_that_arm)
                outcome = np.where(arm == name, potential_outcomes(as_in_that_arm, sample, units), outcome)
        return outcome

    def _named_arms(self, sample: Sample) -> Array:
        """The name of each unit's arm, (n,); "" if it has none, or if arms are not known by name."""
        arm = np.full(len(sample.clusters), "", dtype=object)
        if self._truth.summary.named_arms:
            arm[sample.eligible_sizes > 0] = self.true_model(sample).summary(self._truth.parameters).arm_names
        return sample.clusters.expand(arm)

    def true_model(self, sample: Sample) -> PropensityModel:
        return EligiblePart(sample).propensity_model(self._population.propensity)

    def _true_propensity(self, sample: Sample) -> Fixed:
        model = self.true_model(sample)
        # A trial that is recruited by the design's own rule has its own shares of clusters in each arm.
        has_own_shares = model.randomised and self._population.choose is not None
        return Fixed.at(model, FittedPropensity(model).parameters if has_own_shares else self._truth.parameters, sample)

    def _resample(self, chosen: Array, rng: np.random.Generator) -> Fixed:
        """The chosen clusters, treated as in the whole population, whose design the true parameters belong to."""
        whole = self._population.sample
        # Copies of a cluster need treatments of their own, so the k-th copy comes from a k-th draw.
        copy = np.arange(len(chosen)) - np.searchsorted(chosen, chosen)
        draws = [self.redraw(rng) for _ in range(copy.max() + 1)]
        sample, units = whole.take(chosen), whole.clusters.units_of(chosen)
        cells = (sample.clusters.expand(copy), units)
        sample = dataclasses.replace(
            sample,
            treatment=np.array([draw.treatment for draw in draws])[cells],
            outcome=np.array([draw.outcome for draw in draws])[cells],
            received=None if whole.received is None else np.array([draw.received for draw in draws])[cells],
            columns={name: np.array([draw.columns[name] for draw in draws])[cells] for name in whole.columns},
        )
        truths = [self._true_propensity(draw) for draw in draws]
        log_propensity = np.array([truth.log_propensity(truth.start) for truth in truths])[copy, chosen]
        selection = truths[0].selection(truths[0].start)
        if (choices := truths[0].choices(truths[0].start)) is not None:
            chose = np.array([made.chosen for truth in truths if (made := truth.choices(truth.start))])[cells]
            choices = dataclasses.replace(choices, log_odds=choices.log_odds[units], chosen=chose)
        fixed = Fixed(sample, log_propensity, None if selection is None else selection[units], choices)
        fixed.chances = lambda: None if (chances := truths[0].chances()) is None else chances[units]
        return fixed
