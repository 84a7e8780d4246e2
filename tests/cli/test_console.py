import pandas as pd
import pytest

from factorcd.cli.console import print_result, rounded


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.123456, "0.1235"), (86400.0, "86400"), (-12345.6, "-12346"), (2.5e12, "2.5e+12"), (86400, "86,400")],
)
def test_a_number_has_an_exponent_only_where_it_would_be_long(capsys, value, text):
    print_result({"half_life": value}, as_json=False)
    assert capsys.readouterr().out == f"half life  {text}\n"


def test_a_table_has_only_its_floats_rounded():
    table = pd.DataFrame({"rank": [16384], "r2": [0.123456], "l2": [12345.6], "kind": "log", "kept": True})
    assert rounded(table).iloc[0].tolist() == [16384, "0.1235", "12346", "log", True]
