import pickle
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import factorcd as fcd
from factorcd.linear import Lasso

X = np.random.default_rng(0).random((30, 20))


@pytest.mark.parametrize("category", [ConvergenceWarning, fcd.ConvergenceWarning, fcd.FactorCDWarning])
@pytest.mark.parametrize("model", [fcd.NMF(3, max_iter=1), Lasso(1e-6, max_iter=1, tol=1e-12)], ids=repr)
def test_a_filter_on_scikit_learns_convergence_warning_catches_ours(model, category):
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", category)
        with pytest.raises(fcd.ConvergenceWarning, match="max_iter") as caught:
            model.fit(X, X[:, 0] ** 2) if isinstance(model, Lasso) else model.fit(X)
    assert type(pickle.loads(pickle.dumps(caught.value))) is fcd.ConvergenceWarning
