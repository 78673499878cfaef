"""Model files whose sensors name their noise."""

import pytest

import setvalued as sv

FILE = """
states = ["x", "y"]
initial = { lower = [5, 1], upper = [30, 2] }
dynamics = { transition = [[1, 0], [0, 1]], noise = { radius = [0.1, 0.1] } }
log = { truth = { x = "x", y = "y" } }

[[sensors]]
columns = ["a"]
formulas = ["(1 + w1)*x + w2"]
noise = { radius = [0.05, "r"] }
"""
LOG = "a,r,x,y\n10.4,0.1,10,1.5\n9.6,0.2,10,1.5\n,,10,1.5\n10.1,0.1,10,1.5\n"


@pytest.mark.parametrize("letter", "wv")
def test_every_command_takes_it(command, folder, letter):
    files = folder.model(FILE.replace("w1", f"{letter}1")), folder.write("log.csv", LOG)
    table, proof, report = (folder.path / name for name in ("t.csv", "p.json", "r.html"))
    assert command("run", *files, "-o", table, "--proof", proof, "--report", report).status == 0
    assert float(table.read_text().splitlines()[1].split(",")[2]) == pytest.approx(10.3 / 1.05)
    assert f"{letter}1 within 0.05 of 0" in report.read_text(encoding="utf-8")
    assert command("verify", proof, "--model", files[0], "--log", files[1], "--table", table).status == 0
    done = command("check", *files)
    assert done.status == 0 and "-0.4 to +0.4" in done.out
    assert command("compare", *files).status == 0


def test_states_and_constants_keep_their_names(folder):
    text = FILE.replace('"x", "y"', '"x", "w1"').replace('y = "y"', 'w1 = "y"').replace('0.05, "r"', "0.5")
    file = sv.load_model(
        folder.model("constants = { v1 = 2 }" + text.replace("(1 + w1)*x + w2", "x + v1*w1"))
    )
    assert sv.WindowEstimator(file.model, file.initial).step(10).upper == pytest.approx([8.5, 2])


@pytest.mark.parametrize(("old", "new"), [(" + w2", ""), ("columns", "noise_gain = [[0, 1]]\ncolumns")])
def test_no_part_of_the_noise_is_dropped(folder, old, new):
    with pytest.raises(sv.FileError, match="Name each of its 2 parts"):
        sv.load_model(folder.model(FILE.replace(old, new)))
