from xml.etree import ElementTree

import pytest
from matplotlib.image import imread

from tests.files.samples import LOG, model_text

# The bounds are [19.25, 20], [19.25, 20.25], [19.125, 20.125] and [19.5, 20.375].
CASES = {
    "upper = 21.0": (0, "pppp"),
    "lower = 19.2\nupper = 20.3": (4, "ppuu"),
    "upper = 19.4": (3, "uuuv"),
    "lower = 20.2": (3, "vuvu"),
}


def requirement(limits, name="safe", on='state = "level"'):
    return f'\n[[requirements]]\nname = "{name}"\n{on}\n{limits}\n'


@pytest.mark.parametrize(("limits", "expected"), CASES.items())
@pytest.mark.parametrize("on", ['state = "level"', "combination = [1]"])
def test_verdicts_and_status(command, folder, limits, expected, on):
    model = folder.model(model_text() + requirement("lower = 0", "other") + requirement(limits, on=on))
    result = command("run", model, folder.write("log.csv", LOG))
    assert (result.status, "".join(row["safe"][0] for row in result.rows)) == expected
    assert "'other', level ≥ 0: proven in all 4 rows" in result.err and "PROVISIONAL" not in result.err


def test_a_contradiction_outranks_the_verdicts(command, folder):
    model = folder.model(model_text() + requirement("upper = 0"))
    result = command("run", model, folder.write("log.csv", LOG + "2,50,50\n"))
    assert result.status == 1 and "Do not rely" in result.err


def test_units_and_provisional_reach_every_output(command, folder):
    text = (
        'provisional = true\nunits = ["$m$, <dry>"]\n' + model_text() + requirement("upper = 21", "a\\u0001$")
    )
    model, log = folder.model(text), folder.write("log.csv", LOG)
    for name in ("plot.svg", "plot.pdf", "plot.png"):
        result = command("run", model, log, "--plot", folder.path / name)
    assert result.status == 0 and "PROVISIONAL" in result.err and "level 0.4531 $m$, <dry>" in result.err
    assert {row["level_unit"] for row in result.rows} == {"$m$, <dry>"}
    drawing = (folder.path / "plot.svg").read_text(encoding="utf-8")
    ElementTree.fromstring(drawing)
    for words in ("PROVISIONAL", "provisional bounds", "readings", "level ($m$,", "log.csv", "≤ 21", "as s)"):
        assert words in drawing
    assert "guaranteed" not in drawing
    assert (folder.path / "plot.pdf").read_bytes().startswith(b"%PDF")
    assert imread(folder.path / "plot.png").shape[1] >= 2400


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ('units = ["m", "s"]', "", "1 state"),
        ("units = [1]", "", "in quotes"),
        ('provisional = "yes"', "", "true or false"),
        ("", "provisional = true", "top of the file"),
        ("", "[requirements]\nupper = 1", "double brackets"),
        ("", requirement("upper = 1", on='state = "levle"'), "Did you mean 'level'"),
        ("", requirement('upper = "1"'), "without quotes"),
        ("", requirement("upper = [1]"), "plain number"),
        ("", requirement("upper = inf"), "leave it out"),
        ("", requirement("upper = nan"), "leave it out"),
        ("", requirement("upper = 1", on="combination = [[1]]"), "plain number"),
        ("", requirement("upper = 1") * 2, "is taken"),
        ("", requirement("upper = 1", "level"), "Rename that requirement"),
    ],
)
def test_refusals(command, folder, before, after, words):
    result = command("run", folder.model(before + model_text() + after), folder.write("log.csv", LOG))
    assert (result.status, result.out) == (2, "") and words in result.err
