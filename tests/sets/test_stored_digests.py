"""A state that the first release saved holds digests of sets that it did not round outward."""

import pickle
from pathlib import Path

import pytest

import setvalued as sv

STATE = Path(__file__).with_name("rounded-to-nearest-1.json")
MODEL_FILE = """
initial = { radius = [5, 5] }
[dynamics]
transition = [[1, 0.5], [0, 1]]
noise = { shape_matrix = [[1, 1.000000000001], [1.000000000002, 1]] }
state_bounds = { center = [0.1, 0.3], radius = [50.7, 60.9] }
""" + "".join(
    f"""
[[sensors]]
name = "{name}"
columns = ["{name}"]
observation = [{row}]
noise = {{ center = [0.1], radius = [0.7] }}
"""
    for name, row in (("a", [1, 0]), ("b", [0, 1]))
)


def model(radius=0.7):
    sensors = [
        sv.Sensor([1, 0], noise=sv.Box.around(0.1, 0.7), name="a"),
        sv.Sensor([0, 1], noise=sv.Box.around(0.1, radius), name="b"),
    ]
    noise = sv.Ellipsoid([0, 0], [[1, 1 + 1e-12], [1 + 2e-12, 1]])
    limits = sv.Box.around([0.1, 0.3], [50.7, 60.9])
    return sv.Model([[1, 0.5], [0, 1]], sensors, noise=noise, state_bounds=limits)


def test_it_loads_with_the_same_program():
    assert model().sensors[0].noise != sv.Box(0.1 - 0.7, 0.1 + 0.7)
    for same in (model(), pickle.loads(pickle.dumps(model()))):
        resumed = sv.CentralizedEstimator.load(STATE, same)
        assert resumed.step([1, 1]).step == 1
        assert sv.CentralizedEstimator.from_json(resumed.to_json(), same).step([1, 1]).step == 2


def test_it_loads_with_the_same_model_file(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL_FILE)
    same = sv.load_model(tmp_path / "model.toml").model
    assert sv.CentralizedEstimator.load(STATE, same).step([1, 1]).step == 1


def test_another_model_is_still_refused():
    with pytest.raises(sv.ModelError, match="sensor 'b' differs"):
        sv.CentralizedEstimator.from_json(STATE.read_text(), model(0.7000001))
