import inspect
import re
import subprocess
import sys
from dataclasses import fields

import pytest

import factorcd as fcd
from factorcd.cli import COMMANDS, build_parser, flags
from factorcd.jobs import settings
from factorcd.jobs.wording import for_job
from factorcd.models.loading import MODELS
from factorcd.parameters import PARAMETERS
from factorcd.readers.options import ReadOptions


def flags_of(command):
    return {action.dest for action in build_parser()[1][command]._actions}


def test_every_estimator_parameter_is_a_flag_and_no_flag_is_spare():
    assert set(settings.KINDS) == set(MODELS)
    assert set(settings.RECOMMENDERS) == {name for name, kind in MODELS.items() if hasattr(kind, "recommend")}
    assert {name for kind in MODELS.values() for name in kind(1).get_params()} == set(PARAMETERS)
    assert set(PARAMETERS) <= flags_of("fit")


@pytest.mark.parametrize("kind", MODELS.values())
def test_help_lists_each_parameter_with_the_default_of_its_model(kind):
    for name, value in kind().get_params().items():
        ending = "optional" if value is None else f"default {value!r}".replace("'", '"')
        assert re.search(f"^{name} : .+, {re.escape(ending)}$", kind.__doc__, re.MULTILINE)


@pytest.mark.parametrize("command", ["ingest", "split", "fit"])
def test_every_ingest_parameter_is_a_flag(command):
    named = set(inspect.signature(fcd.ingest).parameters) - {"source", "store", "client", "options"}
    assert named | {option.name for option in fields(ReadOptions)} <= flags_of(command)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--l2 0.1,0 --prox auto --tol 1e-3", {"l2": [0.1, 0], "prox": "auto", "tol": 0.001}),
        ("--bounds none --fixed-modes none", {"bounds": None, "fixed_modes": None}),
        ("--model nmf --sum-to-one none", {"sum_to_one": None}),
        ("--model nmf --sum-to-one 0", {"sum_to_one": [0]}),
        ("--model implicit --discount auto", {"discount": "auto"}),
        ("--model implicit --discount 0.3,0.2", {"discount": [0.3, 0.2]}),
        ("--bounds 0:", {"bounds": [0, None]}),
        ("--bounds 0,inf", {"bounds": [0, float("inf")]}),
        ("--bounds=-1:1,:", {"bounds": [[-1, 1], [None, None]]}),
        ("--order 1,0 --mode-order importance:0.5", {"order": [1, 0], "mode_order": fcd.Importance(0.5)}),
        (
            "--no-extrapolate --seed 3 --l2-scale none",
            {"extrapolate": False, "random_state": 3, "l2_scale": "none"},
        ),
    ],
)
def test_flags_reach_the_estimator(words, expected):
    args = build_parser()[0].parse_args(f"fit x --model mf --rank 2 {words}".split())
    found = settings.build(args.model, flags.settings(args)).get_params()
    assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize("flag", ["--alpha", "--prox", "--inner-iter", "--l2"])
def test_a_misspelled_auto_is_told_of_auto(factorcd, flag):
    assert 'or "auto"' in factorcd(f"fit ratings.csv --model implicit --rank 2 --out m {flag} atuo").err


def test_a_chosen_discount_is_told_as_it_can_be_given(factorcd):
    line = "fit ratings.csv --model implicit --rank 2 --max-iter 2 --tol 0 --out"
    told = re.search(r"--discount [\d.]+,[\d.]+", factorcd(f"{line} chosen").err)
    assert told
    assert factorcd(f"{line} given {told[0]}").status == 0
    assert fcd.load("given").discount_ == fcd.load("chosen").discount_
    assert for_job("Chose discount=(0.3, 0.2).") == "Chose model.discount = [0.3, 0.2]."


def test_help_imports_no_heavy_library():
    script = (
        "import sys; from factorcd.cli import build_parser; whole, each = build_parser();"
        "print(*(parser.format_help() for parser in (whole, *each.values())));"
        "sys.exit(bool({'numpy', 'pandas', 'pyarrow', 'numba', 'sklearn', 'dask'} & set(sys.modules)))"
    )
    shown = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert all(f"usage: factorcd {command}" in shown for command in COMMANDS)
