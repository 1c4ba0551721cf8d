"""What a table of links adds to a drafted study."""

from typing import Any, NamedTuple

import numpy as np

from studyrunner.cli.table_survey import Survey
from studyrunner.errors import StudyError
from studyrunner.intake.hints.trials import Hint
from studyrunner.plugin import Neighbours
from studyrunner.registry.names import registry_for
from studyrunner.registry.options import coerce
from studyrunner.thresholds import MANY_CROSSING

_WITHOUT_CLUSTERS = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}


class LinkDraft(NamedTuple):
    facts: list[str]
    plugins: dict[str, str]  # that the links call for


def draft_links(survey: Survey, options: dict[str, Any]) -> LinkDraft:
    """`options` are those of neighbours=edges. Links that cannot be read yet are a fact like any other."""
    neighbours = coerce(Neighbours, {"name": "edges"} | options, "neighbours", registry_for(None).find)
    facts, plugins = [], {"neighbours": "edges"}
    if not survey.clusters:
        facts.append(
            "Without data.cluster, the study is drafted as one network. Give it if units were treated in groups."
        )
        plugins |= _WITHOUT_CLUSTERS
    if not survey.data.id_columns:
        return LinkDraft([*facts, "The links are read once data.id names the column of the units' ids."], plugins)
    try:
        network = survey.network(neighbours)
    except StudyError as error:
        return LinkDraft([*facts, f"The links cannot be read yet. {error}"], plugins)
    degrees = network.degrees
    facts.append(
        f"A unit has {degrees.mean():.1f} neighbours on average, and at most {degrees.max():,}. "
        f"{np.sum(degrees == 0):,} of the units have none."
    )
    if (crossing := survey.share_crossing(network)) is not None:
        facts.append(f"{crossing:.1%} of the links join two clusters.")
        if crossing > MANY_CROSSING:
            facts[-1] += " So the clusters are not independent, and the intervals follow the links."
            plugins["inference"] = "network"
    return LinkDraft(facts, plugins)


def along_links(design: Hint) -> Hint:
    """A trial with a single arm compares other shares treated along its links, and so needs an allocation of those."""
    options = design.options.get("propensity", {})
    has_one_arm = design.plugins.get("propensity") == "trial" and options.get("arm") is None
    return design._replace(plugins=design.plugins | {"allocation": "bernoulli"}) if has_one_arm else design
