import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from setvalued import limits
from tests.files.samples import LOG, model_text

SENSOR = '[[sensors]]\ncolumns = ["outer"]\nobservation = [[1.0]]\n'
MODELS = {
    "size": "#" * (limits.MAX_MODEL_BYTES + 1),
    "brackets": "a = " + "[" * 100_000 + "]" * 100_000,
    "braces": "a = " + "{b = " * 100_000,
    "dotted keys": "a" + ".a" * 100_000 + " = 1",
    "quoted dotted keys": "[a" + '."a"' * 100_000 + "]",
    "sensors": model_text() + SENSOR * limits.MAX_SENSORS,
    "states": model_text().replace('["level"]', str([f"x{j}" for j in range(limits.MAX_STATES + 1)])),
    "a list": model_text().replace("[5.0]", str([5.0] * 100_000)),
    "uncertain entries": model_text(sensor=f"uncertainty = {{ entrywise = {[[1] * 50] * 50} }}"),
}
LOGS = {
    "a row": LOG + "1" * (limits.MAX_ROW_CHARACTERS + 1),
    "a quoted cell": LOG + '2,"' + "a\n" * 100_000,
    "columns between spaces": ("time " + "a " * limits.MAX_COLUMNS + "\n") + "1 " * (limits.MAX_COLUMNS + 1),
    "title rows": "\n" * 2 * limits.MAX_TITLE_ROWS + LOG,
    "columns": "a," * limits.MAX_COLUMNS + LOG,
}


@pytest.mark.parametrize("name", MODELS)
def test_model_past_a_limit(folder, name):
    assert "limit" in folder.refusal(text=MODELS[name]).replace(str(folder.path), "")


@pytest.mark.parametrize("name", LOGS)
def test_log_past_a_limit(folder, name):
    assert "limit" in folder.refusal(LOGS[name]).replace(str(folder.path), "")


def test_brackets_in_strings_and_comments_are_not_nesting(folder):
    name = "[" * 40 + "a." * 40
    assert len(folder.read(LOG.replace("outer", name), second=f"'{name}'", log=f"# {name}")) == 4


def test_wide_log_within_the_limits(folder):
    extra = "".join(f",c{j}" for j in range(2000))
    text = LOG.replace("\n", ",1.5" * 2000 + "\n").replace("outer" + ",1.5" * 2000, "outer" + extra)
    assert len(folder.read(text)) == 4


def test_file_sizes(folder, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LOG_BYTES", 50)
    monkeypatch.setattr(limits, "MAX_PACKED_LOG_BYTES", 100_000)
    assert "size limit" in folder.refusal(LOG)
    savemat(folder.path / "log.mat", {"time": np.zeros(20_000)}, do_compression=True)
    with zipfile.ZipFile(folder.path / "log.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", " " * 200_000)
    for name in ("log.mat", "log.xlsx"):
        assert "unpacked, is past the size limit" in folder.refusal(folder.path / name)


@pytest.mark.parametrize("compressed", [False, True])
def test_nested_structs(folder, compressed):
    value = {"outer": [1.0, 2.0]}
    for _ in range(limits.MAX_LOG_NESTING):
        value = {"inner": value}
    savemat(folder.path / "log.mat", value, do_compression=compressed)
    assert len(folder.read(folder.path / "log.mat", first='"outer"', log="")) == 2
    savemat(folder.path / "log.mat", {"more": value}, do_compression=compressed)
    assert "nesting limit" in folder.refusal(folder.path / "log.mat")
