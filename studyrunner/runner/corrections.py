"""Why a result that an earlier version stored is no longer what its record gives."""

import json
import re
from collections.abc import Iterator

import numpy as np
import xarray as xr


def _differs(stored: xr.Dataset, again: xr.Dataset, name: str) -> bool:
    return name in stored and (
        name not in again or not np.array_equal(stored[name].astype(str), again[name].astype(str))
    )


def corrections(stored: xr.Dataset, again: xr.Dataset) -> Iterator[str]:
    """The faults of the version that made `stored` which bear on it. Both are one run or one simulation."""
    version = json.loads(stored.attrs["versions"])["studyrunner"]
    if version != "0.1.0" or stored.attrs["data_sha256"] != again.attrs["data_sha256"]:
        return
    was = f"studyrunner {version}"
    units = [own.sizes["unit"] if "unit" in own.sizes else int(own["n_units"]) for own in (stored, again)]
    if units[1] > units[0]:
        yield (
            f"{was} dropped {units[1] - units[0]:,} rows that lack only their outcome, "
            "which biased spillover toward 0. They now stay as neighbours."
        )
    coding = [
        {note for note in json.loads(own.attrs["data_notes"]) if re.search(r"counts as 1|code for missing", note)}
        for own in (stored, again)
    ]
    if coding[1] - coding[0]:
        now = " ".join(sorted(coding[1] - coding[0]))
        yield f"{was} ignored some of the file's labels or codes for missing. Now: {now}"
    elif units[1] <= units[0] and any(
        _differs(stored, again, name) for name in ("unit", "unit_treatment", "cluster", "covariate")
    ):
        yield f"{was} read some ids, value labels or error cells of this file differently."
    if re.search(r'"formula": "[^"]*(\bns\(|\)\s*(\^|\*\*))', stored.attrs["config"]):
        yield f"{was} dropped a power such as log(x)^2, and placed the knots of ns() unlike R on tied data."
    if "not estimable" in again.attrs["warnings"].lower():
        yield f"{was} gave numbers for what the data cannot estimate. Those are now marked as not estimable."
    if "propensity_sd" in stored and np.abs(stored["propensity_sd"]) > 4:
        yield f"{was} integrated a random intercept with so large an sd too coarsely."
