import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import factorcd as fcd
from factorcd import plot
from tests.analysis.planted import planted

ROUGH = {"random_state": 0, "max_iter": 6, "tol": 0}
WAVES = np.linspace(400, 700, 80)
SPECTRA = pd.DataFrame(
    np.random.default_rng(0).random((6, 2)) @ np.exp(-(((WAVES - [[480], [600]]) / 30) ** 2)),
    index=["$\\frac$", "b", "c", "d", "e", "f" * 300],
    columns=WAVES,
)


def draw(function, *args, **options):
    ax = Figure(layout="constrained").subplots()
    assert function(*args, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


@pytest.fixture(scope="module")
def model():
    return fcd.NMF(2, **ROUGH).fit(SPECTRA)


def test_convergence_shows_the_history():
    model = fcd.MF(2, **ROUGH).fit(planted((30, 20), 2)[0], validation=0.2)
    training, validation = draw(plot.convergence, model).figure.axes
    np.testing.assert_array_equal(training.lines[0].get_ydata(), model.history_["error"])
    np.testing.assert_array_equal(validation.lines[0].get_ydata(), model.history_["validation_rmse"])


def test_spectra_are_lines_over_their_labels_and_samples_are_bars(model):
    lines = draw(plot.components, model).lines
    np.testing.assert_allclose(lines[1].get_xydata(), np.column_stack([WAVES, model.components_[1]]))
    ax = draw(plot.components, model, 0, which=[1])
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], model.factors_[0][:, 1])
    assert [each.get_text() for each in ax.get_xticklabels()][::5] == ["$\\frac$", "ffffffffff…fffff"]


def test_top_ids_are_in_order(model):
    ax = draw(plot.top_ids, model, 1, n=3)
    expected = WAVES[np.argsort(-model.components_[1])[:3]]
    assert [each.get_text() for each in ax.get_yticklabels()] == [f"{wave:.6g}" for wave in expected]


def test_a_long_mode_keeps_its_spike_and_its_outlier_in_few_points():
    X = np.outer(2 + np.sin(np.arange(200_000) / 300), [1.0, 2, 3])
    X[77_777] *= 5
    X[123_456, 0] += 4
    model = fcd.MF(1, **ROUGH).fit(X)
    (line,) = draw(plot.components, model, 0).lines
    assert len(line.get_ydata()) < 2000 and np.abs(line.get_ydata()).max() == np.abs(model.factors_[0]).max()
    ax = draw(plot.residuals, model, X)
    assert len(ax.collections[0].get_offsets()) < 4000
    assert {"123456", "77777"} <= {each.get_text() for each in ax.texts}


def test_a_high_rank_is_a_map():
    ax = draw(plot.components, fcd.MF(100, **ROUGH).fit(planted((2000, 110), 100)[0]), 0)
    assert ax.images[0].get_array().shape == (100, 300) and len(ax.get_yticks()) <= 12


def test_rank_selection_shows_the_table():
    found = fcd.select_rank(fcd.CP(random_state=0, tol=1e-3), planted((9, 8, 7), 2)[0], [1, 2, 3], starts=2)
    errors, agreement = draw(plot.rank_selection, found).figure.axes
    np.testing.assert_array_equal(errors.lines[0].get_xydata(), found.table[["rank", "held_out_error"]])
    assert [line.get_label() for line in agreement.lines] == ["stability", "core consistency"]


def test_bad_input_names_the_remedy(model):
    for call, words in [
        (lambda: plot.convergence(fcd.CP()), "Call fit"),
        (lambda: plot.rank_selection(model), "select_rank"),
        (lambda: plot.top_ids(model, 2), "from 0 to 1"),
        (lambda: plot.components(model, kind="pie"), "lines"),
        (lambda: plot.components(model, ax=Figure()), "one Matplotlib Axes"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
