"""Results that version 0.3 stored load, report and reproduce, and the wrong ones are corrected with a reason."""

import pytest

from support import ROOT

STORED = ROOT / "tests/results/format_1/by_0_3"


@pytest.mark.parametrize("folder", ["right", "simulation"])
def test_results_that_no_fault_touched_reproduce(cli, folder):
    assert "The numbers agree" in cli("reproduce", STORED / folder).out
