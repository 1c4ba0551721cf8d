"""The sentences that a trial adds to a methods section."""

import numpy as np
import xarray as xr

from studyrunner.errors import counted
from studyrunner.report.choice.against_control import as_ratios, overall_effects
from studyrunner.report.choice.arms import arms_of
from studyrunner.report.choice.effect import level_text, stored
from studyrunner.report.choice.names import joined
from studyrunner.report.prose.references import BASSE, HUDGENS, IMAI_KING_NALL, Bibliography
from studyrunner.results.stored.design import design_of


def arms_sentence(results: xr.Dataset) -> str:
    arms = arms_of(results)
    described = []
    for arm in arms:
        units = int(results["cluster_size"].values[arm.clusters].sum())
        treated = f", {np.mean(results['coverage'].values[arm.clusters]):.0%} treated" * (
            not design_of(results).has_whole_arms
        )
        described.append(f"{arm.name} ({counted(int(arm.clusters.sum()), 'cluster')}, {units:,} units{treated})")
    blocks = ""
    if design_of(results).has_blocks:
        sizes = np.bincount(results["cluster_block"].values[results["cluster_block"].values >= 0])
        blocks = f" The clusters formed {counted(len(sizes), 'pair' if sizes.max() == 2 else 'block')}."
    return f"The {len(arms)} {'arms' if design_of(results).randomised else 'groups'} were {joined(described)}.{blocks}"


def estimand_sentences(results: xr.Dataset, weighting: str, cited: Bibliography) -> list[str]:
    """For a trial that goes by its arms. `weighting` says how clusters count, and in which subgroups."""
    design = design_of(results)
    control, *others = arms_of(results)
    mean = "risk" if design.binary_outcome else "mean outcome"
    scales = "a difference"
    if as_ratios(results, overall_effects(results)[0]):
        scales += ", as a ratio with its interval on the log scale, and as effectiveness (1 − ratio)"
    if not design.randomised:
        return [
            f"We estimated the {mean} had every cluster been treated, and had none, {weighting}.",
            f"We compared the two as {scales}.",
        ]
    compared = "each other arm" if len(others) > 1 else others[0].name
    # A unit's neighbours may lie in another arm, so an arm's own mean is not what is estimated.
    which = "had all clusters been assigned to it" if design.follows_links else "by the arm assigned"
    sentences = [
        f"We estimated each arm's {mean}, {which}, {weighting}.",
        f"We compared {compared} with {control.name} as {scales}.",
    ]
    if not design.has_whole_arms:
        meanings = (
            "That is the overall effect. The direct effect is the difference between treated and untreated units "
            "within an arm, the indirect (spillover) effect is that between an arm's untreated units and the "
            "control's, and the total effect is the sum of the two."
        )
        sentences.append(cited.cite(meanings, [HUDGENS]))
    if len(others) > 1:
        sentences.append(
            f"Beside the usual intervals we give ones that hold for all arms at once with {level_text(results)} "
            "confidence, from the distribution of the largest t statistic."
        )
    return sentences


def design_sentences(results: xr.Dataset, cited: Bibliography) -> list[str]:
    """On matched pairs, the intraclass correlation and randomisation tests, for any trial that has them."""
    sentences = []
    if stored(results, "config")["cluster_weights"] == "size" and _has_pairs(results):
        weighting = (
            "Each arm's mean weights its own clusters by their size, so the difference is not that of the estimator "
            "which weights each pair's difference by the pair's size."
        )
        sentences.append(cited.cite(weighting, [IMAI_KING_NALL]))
    if np.isfinite(results.get("intraclass_correlation", np.nan)):
        sentences.append("We estimated the intraclass correlation within arms by the analysis of variance.")
    return sentences + (_test_sentences(results, cited) if "test" in results.dims else [])


def _has_pairs(results: xr.Dataset) -> bool:
    return design_of(results).has_blocks and 2 in np.bincount(results["cluster_block"].values + 1)[1:]


def _test_sentences(results: xr.Dataset, cited: Bibliography) -> list[str]:
    effects = np.array([label.partition("|")[0] for label in results["test"].values.tolist()])
    is_enumerated, is_exact = (results[f"test_{field}"].values > 0 for field in ("enumerated", "exact"))
    draws = f"{stored(results, 'config')['permutations']:,} random assignments"
    tried = {True: "every possible assignment", False: draws}
    over = ", or else ".join(tried[way] for way in (True, False) if way in is_enumerated)
    drawn = "whole groups of clusters" if results["test_by_group"].any() else "the clusters"
    what = "the units within clusters" if "direct" in effects else f"{drawn} to the two arms compared"
    what += " within blocks" * (design_of(results).has_blocks)
    sentences = [
        f"Two-sided randomisation tests used the studentised difference in unadjusted means, over {over} of {what}."
    ]
    if "overall" in effects:
        sentences.append("We inverted each test of an overall effect, for an interval for a constant effect.")
    if (np.isin(effects, ("untreated", "treated")) & is_exact).any():
        focal = "An exact test of spillover used a random subset of each cluster's units, as many in either arm."
        sentences.append(cited.cite(focal, [BASSE]))
    if not is_exact.all():
        sentences.append("Where the numbers treated did not follow a fixed plan, a test of spillover was approximate.")
    return sentences
