import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.analysis.planted import planted

HOSTILE = ["<script>alert(1)</script>", "</svg><img src=x>", '"><b>&amp;', "$\\oops$ 日本"]
ROUGH = {"random_state": 0, "max_iter": 5}
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.errors.FactorCDWarning")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def hostile():
    """A model whose ids and mode names hold HTML, and its data."""
    X = np.repeat(np.eye(4), 100, axis=0) * np.random.default_rng(0).uniform(1, 2, (400, 1))
    table = pd.DataFrame(X, columns=pd.Index(HOSTILE, name="<u>name</u>"))
    return fcd.NMF(4, init="svd", **ROUGH).fit(table), table


def assert_is_text(page):
    assert not {"script", "img", "b", "u"} & set(page.tags)
    assert all(each in page.text for each in HOSTILE)
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_ids_stay_text_and_nothing_is_linked(hostile, tmp_path):
    fcd.report(hostile[0], tmp_path / "report.html", data=hostile[1])
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert_is_text(page)
    assert page.tags.count("svg") == 4


def test_a_stored_model_is_enough(tmp_path):
    X = planted((9, 8, 7), 2, positive=True)[0]
    model = fcd.CP(2, l2=0.125, **ROUGH).fit(X, store=tmp_path / "model")
    fcd.report(tmp_path / "model", tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    baseline = X.std() / np.sqrt(np.mean(X**2))
    for words in (
        "9 × 8 × 7",
        "l20.125",
        "Raise max_iter",
        f"{model.history_['error'].min():.4g}{baseline:.4g}",
    ):
        assert words in text


def test_a_model_of_nothing_has_a_report(tmp_path):
    fcd.report(fcd.MF(2, **ROUGH).fit(np.zeros((9, 1))), tmp_path / "report.html", data=np.zeros((9, 1)))
    assert "2 of 2 components are empty" in (tmp_path / "report.html").read_text("utf-8")


def test_notebooks_show_a_summary(hostile):
    page = Page(hostile[0]._repr_mimebundle_()["text/html"])
    assert (
        "400 × 4 (mode 0 × <u>name</u>)" in page.text
        and "for the mean alone" in page.text
        and "u" not in page.tags
    )
    assert "Shape" in hostile[0]._repr_html_() and "Shape" not in fcd.NMF()._repr_html_()


def test_bad_input_loses_nothing(hostile, tmp_path):
    (data := tmp_path / "data.csv").write_text("precious")
    with pytest.raises(ValueError, match=r"ends in \.html"):
        fcd.report(hostile[0], data)
    with pytest.raises(ValueError, match="Call fit"):
        fcd.report(fcd.NMF(), tmp_path / "report.html")
    assert data.read_text() == "precious" and os.listdir(tmp_path) == ["data.csv"]


@pytest.mark.slow
def test_a_million_rows_make_a_small_page(tmp_path):
    data = sp.random_array((1_000_000, 500), density=0.004, rng=0, dtype=np.float32, format="csr")
    fcd.NMF(8, **ROUGH).fit(data, store=tmp_path / "model")
    fcd.report(tmp_path / "model", tmp_path / "report.html", data=data)
    assert (tmp_path / "report.html").stat().st_size < 1e6


def browse(path, folder):
    """The page's DOM in Chromium, its console messages, and the addresses that it asked for."""
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--enable-logging=stderr"]
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={folder}",
        f"--log-net-log={folder}.json",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [shutil.which("chromium"), *flags, "--dump-dom", path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=90, check=True)
    events = (
        event.get("params", {}) for event in json.loads(folder.with_suffix(".json").read_text())["events"]
    )
    asked = [
        each["url"] for each in events if "url" in each and "file://" in each.get("network_isolation_key", "")
    ]
    return done.stdout, [line for line in done.stderr.splitlines() if ":CONSOLE" in line], asked


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_chromium_shows_it_with_no_error_and_no_request(hostile, tmp_path):
    fcd.report(hostile[0], report := tmp_path / "report.html", data=hostile[1])
    dom, console, asked = browse(report, tmp_path / "first")
    assert (console, asked) == ([], [])
    assert_is_text(Page(dom))

    # A page at fault shows that both would have been seen. No name resolves, so nothing is reached.
    (faulty := tmp_path / "faulty.html").write_text(
        '<img src="http://nowhere.invalid/"><script>oops</script>'
    )
    _, console, asked = browse(faulty, tmp_path / "second")
    assert console and "http://nowhere.invalid/" in asked
