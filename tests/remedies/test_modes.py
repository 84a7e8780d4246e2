"""Messages about modes, smoothness, the simplex, centring and shaped hold-outs."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.planted import modelled
from tests.remedies.following import MATRIX, TENSOR, cases, changed, follow


def frame(columns=range(8)):
    return pd.DataFrame(MATRIX, pd.RangeIndex(12, name="station"), pd.Index(columns, name="hour"))


def fit(X=None, model=fcd.NMF, **settings):
    settings = {"rank": 2, "random_state": 0, "max_iter": 3000, "tol": 1e-4, **settings}
    return model(**settings).fit(frame() if X is None else X)


def is_near(model):
    return np.allclose(modelled(model), MATRIX, atol=0.1)


SMOOTH, SHARES, PCA = (
    {"smooth": {"hour": 1e-3}},
    {"sum_to_one": 0, "rank": 3},
    {"model": fcd.MF, "center": True},
)
SETTINGS = cases(
    fit,
    is_near,
    (
        "Choose one of 'station', 'hour', or a number",
        {"smooth": {"hours": 1e-3}},
        SMOOTH,
        {"smooth": {1: 1e-3}},
    ),
    ("has 2 modes, with no names", {"X": MATRIX, **SMOOTH}, {"smooth": {1: 1e-3}}),
    ("names one mode twice", {"smooth": {"hour": 1, -1: 2}}, SMOOTH),
    ("sum_to_one names the mode True", {"sum_to_one": True, "rank": 3}, SHARES),
    ('smooth is -1. Give a finite number of at least 0, or "auto"', {"smooth": -1}, {"smooth": 1e-3}),
    ("learned for all or none", {"l2": {"hour": "auto"}}, {"l2": "auto"}),
    (
        "such as 'a', are text that has no order",
        {"X": frame([*"abcdefgh"]), **SMOOTH},
        {"X": None},
        {"smooth": 0},
    ),
    ("two have the label '6'", {"X": frame([*"0123456", "6.0"]), **SMOOTH}, {"X": None}),
    ("one has the label nan", {"X": frame([*range(7), np.nan]), **SMOOTH}, {"X": None}),
    ("ties them to their neighbours", {"group": 1e-4, **SMOOTH}, {"group": 0}),
    ('smooth="auto" is learned beside', {"smooth": "auto", "loss": "poisson"}, SMOOTH),
    ("Give smooth a number too", {"smooth": "auto", "l2_scale": "count"}, {"l2": 1e-5, **SMOOTH}),
    ("add up to at least 1.5", {"bounds": {0: (0.5, 1)}, **SHARES}, {"bounds": {0: (0, 1)}}),
    ("add up to at most 0.9", {"bounds": {0: (0, 0.3)}, **SHARES}, {"bounds": {0: (0, 0.9)}}),
    ("which then cannot sum to one", {"group": 0.1, **SHARES}, {"group": 0}),
    (
        "moves one value at a time",
        {"update": "coordinate", **SHARES},
        {"update": "block"},
        {"update": "auto"},
    ),
    (
        "cannot keep to sum_to_one",
        {"update": "multiplicative", "loss": "poisson", **SHARES},
        {"update": "auto"},
    ),
    ("which bounds would not allow", {"bounds": (0, None), **PCA}, {"bounds": None}, {"center": False}),
    ("outliers that this loss discounts would move", {"loss": "huber", **PCA}, {"center": False}),
    (
        "keeps sparse data sparse only if",
        {"X": sp.csr_array(changed(MATRIX, (0, 0), np.nan)), "rank": 3, "l2": 1e-3, **PCA},
        {"X": changed(MATRIX, (0, 0), np.nan)},
        {"absent": "missing"},
    ),
)


def validated(X=TENSOR, smooth=0, **options):
    return fcd.CP(2, smooth=smooth, random_state=0).fit(X, **{"validation": 0.2, **options})


def searched(X=TENSOR, smooth=0, absent="zero", **options):
    return fcd.select_rank(
        fcd.CP(smooth=smooth, absent=absent, random_state=0, l2=1e-3), X, [1, 2, 3], **options
    )


HOLD_OUTS = [
    *cases(
        validated,
        lambda model: "validation_rmse" in model.history_,
        (
            "rows of mode 2 with no cell",
            {"validation_by": "slice"},
            {"smooth": {2: 0.01}},
            {"validation_by": "entry"},
        ),
        ("rows of mode 0 with no cell", {"X": MATRIX, "validation_by": "fiber"}, {"smooth": {0: 0.01}}),
        ("Give validation=0.1 too", {"validation": None, "validation_by": "fiber"}, {"validation": 0.1}),
        (
            "validation_mode says which",
            {"validation_mode": 1},
            {"validation_by": "fiber"},
            {"validation_mode": None},
        ),
    ),
    *cases(
        searched,
        lambda found: found.best_rank == 2,
        (
            "would count as zeros",
            {"X": sp.coo_array(TENSOR), "by": "fiber"},
            {"absent": "missing"},
            {"by": "entry"},
        ),
    ),
]


@pytest.mark.parametrize("case", [*SETTINGS, *HOLD_OUTS])
def test_remedy(case):
    follow(case)
