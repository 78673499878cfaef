import hashlib
import json
import os
import shlex
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import setvalued as sv
from setvalued.reporting.nearness import find_scales
from tests.files.samples import CONTINUOUS, LOG, model_text

ODD = '</td></title><script>document.title = "ran"</script><img src="x" onerror="1"> & $x^$'
REQUIREMENT = '\n[[requirements]]\nname = {}\nstate = "level"\nupper = 21.0\n'
MODEL = 'units = ["m"]\n' + model_text() + REQUIREMENT.format('"safe"')
ODD_MODEL = (
    (
        f"provisional = true\nunits = [{json.dumps(ODD)}]\n"
        + model_text()
        + REQUIREMENT.format(json.dumps(ODD))
    )
    .replace('name = "inner"', f"name = {json.dumps(ODD)}")
    .replace('"level"', json.dumps("<b>level"))
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def report(command, folder):
    def run(model, log=LOG, *flags):
        path = folder.path / "report.html"
        words = folder.model(model), folder.write("my log.csv", log), "--report", path, "--check-seconds", 0
        return command("run", *words, *flags).status, Page(path.read_text(encoding="utf-8"))

    return run


def test_it_has_what_a_reviewer_needs(report, command, folder, monkeypatch):
    monkeypatch.chdir(folder.path)
    status, page = report(MODEL, LOG, "-o", "b.csv", "--proof", "p.json", "--check-seconds", 200)
    assert status == 0 and "Every requirement is proven in all 4 rows" in page.text
    assert "“inner (°C)” = level + e1" in page.text and "e1 from −0.5 to 0.5 m" in page.text
    assert "PROVISIONAL" not in page.text and "NaN" not in page.text
    # With the sensors as stated, the level may stand still, at 19.75.
    assert "0.0% nothing: the other bounds explain the log" in page.text
    for name in ("model.toml", "my log.csv", "b.csv", "p.json"):
        assert hashlib.sha256((folder.path / name).read_bytes()).hexdigest() in page.text
    (line,) = (text for text in page.texts if text.startswith("setvalued verify"))
    assert "--table" in line and command(*shlex.split(line)[1:]).status == 0


def test_users_text_stays_text(report):
    status, page = report(ODD_MODEL)
    assert status == 0 and page.text.count(ODD) > 3 and "PROVISIONAL" in page.text
    assert "script" not in page.tags and [source[:15] for source in page.sources] == ["data:image/png;"]


@pytest.mark.parametrize(
    ("log", "flags", "words"),
    [
        (LOG + "2,50,50\n", [], "line 6"),
        (LOG.replace("19.5,20.25", "50,50"), [], "No row was bounded"),
        (LOG + "2,50,50\n", ["--keep-going"], "started again after 1 contradiction"),
    ],
)
def test_a_refuted_model_proves_nothing(report, log, flags, words):
    status, page = report(MODEL + "[restart]\nradius = [99.0]", log, *flags)
    assert status == 1 and "The log refutes the model." in page.texts and words in page.text
    assert "void" in page.texts and "proven" not in page.texts


def test_faults_and_bounds_from_columns_are_assumptions(report):
    model = model_text(dynamics=CONTINUOUS).replace("radius = [1.0]", 'radius = ["outer"]')
    status, page = report(model, LOG, "--max-faulty", 1)
    assert status == 0 and "at most 1 sensor may break" in page.text and "within “outer” of 0" in page.text
    assert "--max-faulty 1" in page.text and "Not found within 0 s" in page.text


def test_scales_and_the_reasons_for_none():
    model = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="a")])
    arguments = {"model": model, "initial": sv.Box(-9, 9), "measurements": [0.0, 3.0, 1.0]}
    found, refused = find_scales([["a"], ["b"]], arguments, 200)
    assert (
        found.scale == pytest.approx(1.5) and sorted(found.rows) == [0, 1] and "Not found: of is" in refused
    )
    assert "Not found within" in find_scales([["a"]], arguments, 0.001)[0]


@pytest.mark.parametrize("name", ["report.pdf", "missing/report.html"])
def test_a_bad_name_is_refused_before_any_work(command, folder, name):
    result = command("run", folder.model(MODEL), folder.write("log.csv", LOG), "--report", folder.path / name)
    assert (result.status, result.out) == (2, "") and "--report" in result.err


@pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium on PATH")
def test_a_browser_shows_the_text_as_text(report, folder):
    report(ODD_MODEL)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [
        *flags.split(),
        f"--user-data-dir={folder.path / 'profile'}",
        (folder.path / "report.html").as_uri(),
    ]
    shown = subprocess.run(
        ["chromium", *words], capture_output=True, encoding="utf-8", timeout=120, check=True
    )
    page = Page(shown.stdout)
    assert "<title>Bounds from my log.csv</title>" in shown.stdout and "script" not in page.tags
    assert page.text.count(ODD) > 3 and len(page.sources) == 1
