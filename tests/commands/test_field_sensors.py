"""Model files with a sensor's input gain or delay."""

import numpy as np
import pytest

from setvalued.cli import main

MODEL = """
initial = { lower = [0.0], upper = [20.0] }
dynamics = { transition = [[1.0]], noise = { radius = [0.25] } }
log = { time = "t", truth = ["truth"]%s }
[[sensors]]
columns = ["y"]
observation = [[1.0]]
noise = { radius = [%s] }
%s
"""
LOG = "t,u,y,r,truth\n0,0,10,0.5,10\n1,2,14.5,0.25,10.25\n2,1,12.5,0.125,10.5\n"


def bounds(folder, model, *flags, log=LOG):
    (folder / "m.toml").write_text(model)
    (folder / "l.csv").write_text(log)
    files = [str(folder / "m.toml"), str(folder / "l.csv")]
    assert main(["run", *files, "-o", str(folder / "o.csv"), *flags]) == 0
    assert main(["check", *files]) == 0
    table = np.genfromtxt(folder / "o.csv", delimiter=",", names=True)
    return np.column_stack([table["x1_lower"], table["x1_upper"]])


def test_an_input_gain_with_its_proof(tmp_path):
    proof = str(tmp_path / "p.json")
    found = bounds(tmp_path, MODEL % (', inputs = ["u"]', 0.5, "input_gain = [[2.0]]"), "--proof", proof)
    assert found == pytest.approx(np.array([[9.5, 10.5], [10, 10.75], [10, 11]]), abs=1e-5)
    check = ["verify", proof, "--model", str(tmp_path / "m.toml"), "--log", str(tmp_path / "l.csv")]
    assert main(check) == 0
    (tmp_path / "l.csv").write_text(LOG.replace("2,1,12.5", "2,3,12.5"))
    assert main(check) == 1


def test_a_delay_with_a_bound_for_each_row(tmp_path):
    log = LOG.replace("14.5", "10").replace("12.5", "10.25").replace("0,0,10,", "0,0,99,")
    found = bounds(tmp_path, MODEL % ("", '"r"', "delay = 1"), log=log)
    assert found == pytest.approx(np.array([[0, 20], [9.5, 10.5], [9.875, 10.625]]), abs=1e-5)
