"""Building on a built-in plugin."""

import pytest

import studyrunner
from studyrunner import StudyError
from studyrunner.plugin import built_in
from studyrunner.plugin.base import KINDS
from studyrunner.registry.names import current_registry
from support import assert_matches

SHIFTED = """
import dataclasses

from studyrunner.plugin import Estimator, built_in, register


@register("shifted")
class Shifted(Estimator):
    inner: Estimator = built_in("estimator", "hajek")

    def model(self, sample, weights):
        return self.inner.model(dataclasses.replace(sample, outcome=sample.outcome + 10), weights)
"""


@pytest.mark.parametrize("kind", KINDS)
def test_every_built_in_plugin_is_found(kind):
    registry = current_registry()
    for name, (cls, *_) in registry.plugins(kind).items():
        if registry.origin(cls) == "studyrunner":
            with pytest.raises(StudyError, match=f"Unknown option of {kind}={name}"):
                built_in(kind, name, no_such_option=1)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(StudyError, match="Did you mean 'hajek'"):
        built_in("estimator", "hajec")


@pytest.mark.parametrize(("change", "inner"), [([], "hajek"), (["estimator.inner={name:regression}"], "regression")])
def test_as_the_default_of_an_option_it_runs_and_can_be_changed(cli, study_folder, change, inner):
    (study_folder / "plugins" / "shifted.py").write_text(SHIFTED)
    common = ["run", "study=example", "inference=sandwich", "report=false"]
    cli(*common, "estimator=shifted", *change, "output=shifted")
    cli(*common, f"estimator={inner}", "output=plain")
    shifted, plain = (studyrunner.load(name)["mean_outcome"].sel(stat="estimate") for name in ("shifted", "plain"))
    assert_matches(shifted - 10, plain, 1e-9)
