"""A synthetic data set with known effects."""

import numpy as np
import pandas as pd

from studyrunner.numerics import Clusters, expit

#: The value of data.path that stands for this data set.
DEMO_PATH = "synthetic:demo"
DIRECT = -2.0
SPILLOVER = -5.0
DEMO_NOTE = (
    f"SYNTHETIC data that studyrunner generated. The true direct effect is {DIRECT:g}, and treating all "
    f"of a unit's neighbours instead of none changes its outcome by {SPILLOVER:g}."
)


def demo_frame() -> pd.DataFrame:
    """150 villages of 6 to 12 households, in km. Age, income and the region confound treatment."""
    rng = np.random.default_rng(0)
    villages = Clusters(rng.integers(6, 13, size=150))
    n, site = villages.n_units, np.arange(len(villages))
    centres = 40.0 * np.column_stack([site % 15, site // 15]) + rng.uniform(-8, 8, (len(villages), 2))
    x, y = (villages.expand(centres) + rng.normal(0, 3, (n, 2))).T
    age, income, east = (
        rng.normal(45, 12, n).round(),
        rng.normal(30, 8, n).round(1),
        villages.expand(centres[:, 0] > 300),
    )
    uptake = -0.6 + 0.03 * (age - 45) + 0.04 * (income - 30) + 0.3 * east
    treated = 1.0 * (rng.random(n) < expit(uptake + villages.expand(rng.normal(0, 0.7, len(villages)))))
    baseline = 14 + 0.08 * (age - 45) + 0.05 * (income - 30) + 0.8 * east + rng.normal(0, 1.5, n)
    return pd.DataFrame(
        {
            "village": villages.of_unit + 1,
            "x": x.round(2),
            "y": y.round(2),
            "region": np.where(east, "east", "west"),
            "age": age,
            "income": income,
            "vaccinated": treated.astype(int),
            "illness": (baseline + DIRECT * treated + SPILLOVER * villages.share_of_others(treated)).round(3),
        }
    )
