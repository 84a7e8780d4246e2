"""A guess that changes the numbers needs evidence. Where doubt remains, the message's option settles it."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

import factorcd as fcd
from tests.data.plain_cells import as_array, rows_of
from tests.remedies.following import message_of, quietly

RANDOM = np.random.default_rng(0)
USERS, ITEMS = np.nonzero(RANDOM.random((9, 10)) < 0.5)
STARS, COUNT = RANDOM.integers(1, 6, len(USERS)), len(USERS)
RATED = sorted(zip(USERS.tolist(), ITEMS.tolist(), STARS.tolist(), strict=True))
COUNTED = [(user, item, 1) for user, item, _ in RATED]
REVIEWS = [f"visit {row} was about as good as the last" for row in range(COUNT)]
KINDS = RANDOM.choice(["phone", "desk"], COUNT)

FLOATS, COUNTS = RANDOM.uniform(0, 9, (12, 6)).round(2), RANDOM.poisson(30, (12, 6))
SAMPLES, WORDS = [f"S{n}" for n in range(6)], ["liver", "lung", "heart", "skin", "bone", "gut"]
GENES, NUMBERS = [f"G{n}" for n in range(12)], RANDOM.permutation(np.arange(7_000_000, 7_000_900))[:12]
AXIS = np.linspace(4000, 3978.8, 12).round(1)


def written(tmp_path, frame, form="csv", **settings):
    path = tmp_path / f"table.{form}"
    getattr(pd.DataFrame(frame), f"to_{form}")(path, **{"index": False} | settings)
    return path


def beside(numbers, names, **margins):
    return {**margins, **dict(zip(names, numbers.T, strict=True))}


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("columns", "right"),
    [
        ({"X": np.arange(COUNT) + 1, "user": USERS, "item": ITEMS}, COUNTED),
        ({"X": np.arange(COUNT) ** 2, "user": USERS, "item": ITEMS}, COUNTED),
        ({"X.1": np.arange(COUNT), "X": np.arange(COUNT), "user": USERS, "item": ITEMS, "n": STARS}, RATED),
        ({"X": np.arange(COUNT) + 1, "who": USERS, "what": ITEMS, "rating": STARS}, RATED),
        ({"n": STARS, "user": USERS, "item": ITEMS}, RATED),
        ({"user_id": USERS, "place_id": ITEMS, "rating": STARS, "review": REVIEWS}, RATED),
        ({"review": REVIEWS, "user_id": USERS, "place_id": ITEMS, "rating": STARS}, RATED),
        ({"who": USERS, "what": ITEMS, "rating": STARS, "note": np.where(STARS > 3, KINDS, None)}, RATED),
        ({"who": USERS, "what": ITEMS, "rating": STARS, "town": np.array(list("abcabcabca"))[ITEMS]}, RATED),
        ({"who": USERS, "what": ITEMS, "review": REVIEWS}, COUNTED),
    ],
    ids=lambda given: ",".join(given) if isinstance(given, dict) else "",
)
def test_row_numbers_and_remarks_get_no_role(tmp_path, form, columns, right):
    assert rows_of(quietly(fcd.ingest, written(tmp_path, columns, form))) == right


@pytest.mark.parametrize(
    ("name", "cells", "sign"),
    [
        ("size", ITEMS * 2.5, "depends on item alone"),
        ("height", 150 + USERS, "depends on user alone"),
        ("UnitPrice", STARS, "named like an attribute"),
        ("n", np.arange(COUNT), "may number the rows"),
    ],
)
def test_a_doubtful_value_is_read_with_a_warning(tmp_path, name, cells, sign):
    path = written(tmp_path, {"user": USERS, "item": ITEMS, name: cells})
    with pytest.warns(fcd.FactorCDWarning, match=f"{sign}.*value='{name}'.*value='none'"):
        read = rows_of(fcd.ingest(path))
    assert (
        read == rows_of(quietly(fcd.ingest, path, value=name)) == list(zip(USERS, ITEMS, cells, strict=True))
    )
    assert rows_of(quietly(fcd.ingest, path, value="none")) == COUNTED


def test_a_doubtful_mode_is_read_with_a_warning(tmp_path):
    path = written(tmp_path, {"who": USERS, "what": ITEMS, "rating": STARS, "device": KINDS})
    with pytest.warns(fcd.FactorCDWarning, match=r"follows the value.*ids=\['who', 'what'\] leaves it out"):
        assert fcd.ingest(path).shape == (9, 9, 2)
    assert rows_of(quietly(fcd.ingest, path, ids=["who", "what"])) == RATED
    assert rows_of(quietly(fcd.ingest, path, skip_columns="device")) == RATED
    assert quietly(fcd.ingest, path, ids=["who", "what", "device"]).shape == (9, 9, 2)


def test_a_column_that_tells_cells_apart_is_a_mode(tmp_path):
    who, wave, asked = np.indices((4, 5, 2)).reshape(3, -1)
    questions = np.array(["How much do you like the food", "How much do you like the place"], object)[asked]
    frame = {"who": who, "wave": wave, "score": COUNTS.ravel()[:40], "question": questions}
    assert quietly(fcd.ingest, written(tmp_path, frame)).shape == (4, 5, 2)
    questions[3] = None
    with pytest.warns(fcd.FactorCDWarning, match="has blanks"):
        assert fcd.ingest(written(tmp_path, frame)).shape == (4, 5, 2)


def test_of_two_names_for_an_item_the_one_without_blanks_stays(tmp_path):
    frame = {"a": [f"u{n}" for n in USERS], "b": np.where(ITEMS > 1, [f"m{n}" for n in ITEMS], "")}
    path = written(tmp_path, frame | {"c": [f"band {n}" for n in ITEMS], "d": STARS})
    assert quietly(fcd.ingest, path).nnz == COUNT


def test_shuffled_row_numbers_are_doubted(tmp_path):
    path = written(tmp_path, {"X": np.arange(COUNT)[::-1], "user": USERS, "item": ITEMS})
    assert "may number the rows" in message_of(fcd.ingest, path)


@pytest.mark.parametrize("share", [1, 0.3, 0.01])
def test_tensors_in_long_form_raise_no_doubt(tmp_path, share):
    cells = np.nonzero(np.random.default_rng(1).random((40, 30, 25)) < share)
    frame = dict(zip("ijk", cells, strict=True), x=np.random.default_rng(2).poisson(3, len(cells[0])))
    assert quietly(fcd.ingest, written(tmp_path, frame)).shape == (40, 30, 25)


@pytest.mark.parametrize("marker", ["NA", "null", "\\N"])
@pytest.mark.parametrize("ending", ["", ".0"])
def test_a_missing_id_among_numbers_is_counted(saved, marker, ending):
    lines = [f"{user}{ending},{item},{stars}\n" for user, item, stars in RATED]
    path = saved("user,item,rating\n" + "".join(lines) + f"{marker},1,2\n" * 3)
    assert f"3 rows have {marker} for user" in (message := message_of(fcd.ingest, path))
    assert f"missing={[marker]}" in message
    assert rows_of(quietly(fcd.ingest, path, missing=[marker])) == RATED


def test_missing_leaves_ids_that_are_words_or_numbers(saved):
    data = quietly(fcd.ingest, saved("user,item,rating\n0,NA,1\n1,US,NA\n2,DE,2\n"), missing=["NA", "0"])
    assert rows_of(data) == [(0, "NA", 1), (2, "DE", 2)]


def test_ids_that_pandas_wrote_as_floats_are_integers(tmp_path):
    frame = pd.DataFrame({"user": [*USERS + 12400, None], "item": [*ITEMS, 0], "rating": [*STARS, 1]})
    path = written(tmp_path, frame)
    assert "12400.0," in path.read_text()
    model = fcd.Completion(2, random_state=0).fit(path)
    assert model.ids_[0].tolist() == list(range(12400, 12409))
    # A model of format 1 has such ids as text.
    as_text = frame.dropna().astype({"user": str})
    old = fcd.Completion(2, random_state=0).fit(as_text)
    assert quietly(old.score, path) == quietly(model.score, as_text) == quietly(model.score, path)
    assert quietly(old.predict, [12401], [3]) == quietly(model.predict, [12401], [3])


@pytest.mark.parametrize(
    ("name", "cells", "right"),
    [
        ("plays", ["13.035", "2.544", "11.400"], [13035, 2544, 11400]),
        ("n", ["8.178", "950", "3"], [8178, 950, 3]),
        ("n", ["950"] * 3000 + ["8.178"] * 3000, [950] * 3000 + [8178] * 3000),
    ],
)
def test_points_that_may_group_thousands(saved, small_blocks, name, cells, right):
    path = saved(f"user\titem\t{name}\n" + "".join(f"{n}\t{n}\t{cell}\n" for n, cell in enumerate(cells)))
    assert "decimal=','" in message_of(fcd.ingest, path)
    assert [row[2] for row in rows_of(quietly(fcd.ingest, path, decimal=","))] == right


@pytest.mark.parametrize(
    "text",
    [
        "user,item,score\n1,1,4.125\n2,2,3.500\n",
        "user,item,score\n1,1,8.178\n2,2,950\n3,3,0.5\n",
        '{"user":1,"item":1,"plays":8.178}\n{"user":2,"item":2,"plays":950}\n',
    ],
)
def test_points_that_are_decimal(saved, text):
    assert rows_of(quietly(fcd.ingest, saved(text)))[0][2] < 9


@pytest.mark.parametrize("form", ["csv", "parquet", "excel"])
@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        (beside(FLOATS, SAMPLES, ID_REF=NUMBERS), NUMBERS),
        (beside(FLOATS, WORDS, Wavenumber=AXIS), AXIS),
        (beside(FLOATS, SAMPLES, X=np.arange(1, 13)), np.arange(1, 13)),
        (beside(FLOATS, WORDS, Hugo_Symbol=GENES, Entrez_Gene_Id=NUMBERS), GENES),
        (beside(COUNTS, SAMPLES, Hugo_Symbol=GENES, Entrez_Gene_Id=NUMBERS % 900), GENES),
        (beside(COUNTS, SAMPLES, Name=GENES, Description="a", Chr="b", Strand="+"), GENES),
    ],
    ids=lambda given: ",".join(list(given)[:3]) if isinstance(given, dict) else "",
)
def test_labels_and_annotations_are_no_data(tmp_path, form, columns, labels):
    path = tmp_path / f"table.{'xlsx' if form == 'excel' else form}"
    getattr(pd.DataFrame(columns), f"to_{form}")(path, index=False)
    data = quietly(fcd.ingest, path, layout="wide")
    np.testing.assert_allclose(as_array(data._cells), pd.DataFrame(columns).iloc[:, -6:], rtol=1e-6)
    assert [str(label).removesuffix(".0") for label in data.ids[0]] == [
        f"{each}".removesuffix(".0") for each in labels
    ]


def test_feature_counts(tmp_path):
    places = {
        "Chr": "chr1",
        "Start": NUMBERS,
        "End": NUMBERS + 900,
        "Strand": "+",
        "Length": COUNTS[:, 0] // 4,
    }
    path = written(tmp_path, beside(COUNTS, WORDS, Geneid=GENES, **places), sep="\t")
    advised = ast.literal_eval(
        re.search(r"skip_columns=(\[.*?\])", message_of(fcd.ingest, path, layout="wide"))[1]
    )
    data = quietly(fcd.ingest, path, layout="wide", skip_columns=advised)
    np.testing.assert_array_equal(as_array(data._cells), COUNTS)


def test_a_sample_that_is_mostly_censored_is_no_remark(tmp_path):
    frame = beside(COUNTS, SAMPLES, gene=GENES) | {"S2": ["<0.01"] * 8 + ["1", "2", "3", "4"]}
    assert "missing=['<0.01']" in message_of(fcd.ingest, written(tmp_path, frame), layout="wide")


def test_a_row_without_a_label(tmp_path):
    path = written(tmp_path, beside(FLOATS, SAMPLES, Hugo_Symbol=["", *GENES[1:]], Entrez_Gene_Id=NUMBERS))
    assert "skip_columns=['Hugo_Symbol']" in message_of(fcd.ingest, path, layout="wide")
    data = quietly(fcd.ingest, path, layout="wide", skip_columns=["Hugo_Symbol"])
    assert data.shape == FLOATS.shape and data.ids[0].tolist() == NUMBERS.tolist()


def test_a_frame_s_columns_may_be_skipped():
    frame = pd.DataFrame(beside(FLOATS, SAMPLES, age=NUMBERS))
    data = quietly(fcd.ingest, frame, layout="wide", skip_columns="age")
    np.testing.assert_allclose(as_array(data._cells), FLOATS, rtol=1e-6)


def test_one_odd_name_raises_no_doubt(tmp_path):
    columns = beside(FLOATS, ["Control", "T1", "T2", "T3", "T4", "CO"], gene=GENES)
    assert quietly(fcd.ingest, written(tmp_path, columns), layout="wide").shape == FLOATS.shape


def test_an_axis_without_a_header_labels_the_rows(tmp_path):
    path = written(tmp_path, beside(FLOATS, WORDS, cm=AXIS), header=False)
    np.testing.assert_allclose(as_array(quietly(fcd.ingest, path, layout="wide")._cells), FLOATS, rtol=1e-6)


@pytest.mark.parametrize(
    ("margins", "remedy"),
    [
        ({"Geneid": GENES, "Length": COUNTS[:, 0] // 4}, {"skip_columns": ["Length"]}),
        ({"Geneid": GENES, "income": NUMBERS}, {"skip_columns": ["income"]}),
        ({"Probe": NUMBERS}, {"row_labels": "Probe"}),
        ({"t0": np.arange(12) ** 2 / 7}, {"row_labels": "t0"}),
    ],
)
def test_a_doubtful_column_is_read_with_a_warning(tmp_path, margins, remedy):
    path = written(tmp_path, beside(COUNTS, SAMPLES, **margins))
    message = message_of(fcd.ingest, path, layout="wide")
    assert all(f"{name}={value!r}" in message for name, value in remedy.items()), message
    np.testing.assert_array_equal(as_array(quietly(fcd.ingest, path, layout="wide", **remedy)._cells), COUNTS)
    numeric = len(margins.keys() - {"Geneid"})
    assert quietly(fcd.ingest, path, layout="wide", skip_columns="none").shape == (12, 6 + numeric)


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits", "linnerud"])
def test_tables_of_features_raise_no_doubt(tmp_path, name):
    frame = getattr(datasets, f"load_{name}")(as_frame=True).data
    assert quietly(fcd.ingest, written(tmp_path, frame), layout="wide").shape == frame.shape


@pytest.mark.parametrize("side", [GENES, NUMBERS.tolist()])
@pytest.mark.parametrize("top", [SAMPLES, list(range(400, 460, 10))])
@pytest.mark.parametrize("sep", [" ", "\t", ","])
@pytest.mark.parametrize("header", [None, True])
def test_a_header_without_a_corner_as_r_writes_it(tmp_path, side, top, sep, header):
    path = written(tmp_path, pd.DataFrame(COUNTS, side, top), index=True, index_label=False, sep=sep)
    data = quietly(fcd.ingest, path, layout="wide", header=header)
    np.testing.assert_array_equal(as_array(data._cells), COUNTS)
    assert [ids.tolist() for ids in data.ids] == [side, top]


@pytest.mark.parametrize("samples", [2, 3, 5])
def test_gct(saved, samples):
    frame = pd.DataFrame(beside(COUNTS[:, :samples], SAMPLES[:samples], Name=GENES, Description="a gene"))
    path = saved(f"#1.2\n12\t{samples}\n" + frame.to_csv(sep="\t", index=False), "a.gct")
    assert "layout='wide'" in message_of(fcd.ingest, path)
    data = quietly(fcd.ingest, path, layout="wide")
    np.testing.assert_array_equal(as_array(data._cells), COUNTS[:, :samples])
