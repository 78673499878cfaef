import inspect

import numpy as np
import pytest

import setvalued as sv
from setvalued.files import modelfile
from tests.files.samples import CONTINUOUS, REAL_LOGS, ROOT, model_text

EVERYTHING = """
format = 1
states = ["position", "speed"]

[initial]
center = [1, 2]
shape_matrix = [[4, 1], [1, 9]]

[dynamics]
transition = [[1, 0.5], [0, 1]]
noise = { lower = [-1], upper = [2] }
noise_gain = [[0.125], [0.5]]
input_gain = [[0], [3]]
state_bounds = { lower = [0, -inf], upper = [inf, 7] }

[dynamics.uncertainty]
left = [[1, 0, 0], [0, 1, 1]]
right = [[0.1, 0], [0, 0.2], [0.3, 0]]
right_noise = [[0.01], [0], [0]]
feedthrough = [[0, 0.1, 0], [0, 0, 0], [0, 0, 0]]
blocks = [{ size = 2 }, { rows = 1, cols = 1 }]

[[sensors]]
name = "radar"
columns = ["r", "v"]
observation = [[1, 0], [0, 1]]
noise_gain = [[2, 0], [0, 3]]
uncertainty = { entrywise = [[0.01, 0], [0, 0.02]] }

[[sensors]]
columns = "wheel"
observation = [0, 1]
noise = { center = 0.5, radius = 0.25 }

[log]
inputs = ["throttle"]
"""


def test_every_argument_arrives(folder):
    file = sv.load_model(folder.model(EVERYTHING))
    model, lfr = file.model, file.model.uncertainty
    assert file.initial == sv.Ellipsoid([1, 2], [[4, 1], [1, 9]])
    assert (model.states, model.sensor_names) == (("position", "speed"), ("radar", "sensor2"))
    assert model.transition.tolist() == [[1, 0.5], [0, 1]]
    assert (model.noise, model.state_bounds) == (sv.Box(-1, 2), sv.Box([0, -np.inf], [np.inf, 7]))
    assert (model.noise_gain.tolist(), model.input_gain.tolist()) == ([[0.125], [0.5]], [[0], [3]])
    assert lfr.blocks == (sv.ScalarBlock(2), sv.FullBlock(1, 1))
    assert (lfr.left[1, 2], lfr.right[2, 0], lfr.right_noise[0, 0], lfr.feedthrough[0, 1]) == (
        1,
        0.3,
        0.01,
        0.1,
    )
    radar, wheel = model.sensors
    assert radar.noise is None and radar.noise_gain.tolist() == [[2, 0], [0, 3]]
    assert (radar.uncertainty.left @ radar.uncertainty.right).tolist() == [[0.01, 0], [0, 0.02]]
    assert wheel.noise == sv.Box(0.25, 0.75)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (sv.Model, modelfile._DISCRETE_KEYS),
        (sv.ContinuousModel, modelfile._CONTINUOUS_KEYS),
        (sv.Sensor, modelfile.SENSOR_KEYS),
        (sv.NonlinearSensor, modelfile.SENSOR_KEYS),
        (sv.LFR, modelfile._LFR_KEYS),
    ],
)
def test_every_argument_has_a_key(kind, keys):
    assert set(inspect.signature(kind).parameters) <= {*keys, "sensors", "states"}


def test_continuous_model(folder):
    model = sv.load_model(folder.model(dynamics=CONTINUOUS + '\ntime_unit = "ns"')).model
    assert isinstance(model, sv.ContinuousModel) and model.time_unit == "ns"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(folder, encoding):
    file = sv.load_model(folder.model(model_text().replace("\n", "\r\n").encode(encoding)))
    assert file.layout.channels[0].column == "inner (°C)"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "transition",
            "transistion",
            "[dynamics]: the key 'transistion' is unknown. Did you mean 'transition'?",
        ),
        ("[[sensors]]", "[[sensor]]", "Did you mean 'sensors'?"),
        (
            "radius = [0.5]",
            "raduis = [0.5]",
            "sensor 1, noise: the key 'raduis' is unknown. Did you mean 'radius'?",
        ),
        ("time =", "Time =", "Did you mean 'time'?"),
        ("transition", "dynamics", "continuous = true"),
        ("[dynamics]", "[dynamics]\ncontinuous = true", "without continuous = true"),
        ("[dynamics]", '[dynamics]\ncontinuous = "yes"', "true or false"),
        ("{ radius = [0.5] }", "0.5", "noise = { radius = [r] }"),
        ("{ radius = [0.5] }", "{ radius = [0.5], lower = [0] }", "give radius"),
        ("radius = [0.5]", "radius = [-0.5]", "sensor 1, noise: radius is [-0.5]"),
        ("radius = [0.5]", "radius = [0,5]", "sensor 1: noise has dimension 2"),
        ("radius = [0.5]", 'radius = ["0.5"]', "without quotes"),
        ("radius = [0.5]", "radius = [true]", "plain numbers"),
        ("radius = [0.5]", "radius = [nan]", "finite"),
        ("radius = [0.5]", f"radius = [{'9' * 400}]", "radius"),
        ("radius = [0.5]", "shape_matrix = [[-1]]", "indefinite"),
        ("center = [20.0]\nradius = [5.0]", "radius = [5.0, 5.0]", "[initial] has dimension 2"),
        ("[initial]\ncenter = [20.0]\nradius = [5.0]", "", "initial is missing"),
        ("transition = [[1.0]]", "transition = [[1.0], [1.0, 2.0]]", "transition must be real numbers"),
        ('["outer"]', '["a", "b"]', "sensor 2: columns names 2 columns"),
        ('["outer"]', "[0]", "number from 1"),
        ('columns = ["outer"]', "", "columns is missing"),
        ('name = "outer"', 'name = "inner"', "twice"),
        ("[log]", '[log]\ninputs = ["u"]', "input_gain"),
        ("[log]", '[log]\ntruth = ["a", "b"]', "2 columns for 1 state"),
        ("[log]", '[log]\ntruth = { levl = "a" }', "Did you mean 'level'?"),
        ("[log]", '[log]\nencoding = "klingon"', "unknown"),
        ("states", "format = 2\nstates", "Upgrade"),
        ('"outer"', "“outer”", "curly quotes"),
        ("[log]", "[log", "line 25"),
    ],
)
def test_faults_name_the_file_and_the_key(folder, old, new, cause):
    message = folder.refusal(text=model_text().replace(old, new))
    assert "model.toml" in message and cause in message


def test_other_faults(folder):
    assert "250 digits" in folder.refusal(text="format = 0x" + "f" * 5000 + model_text())
    assert "Did you mean 'Europe/Berlin'" in folder.refusal(log='time_zone = "Europe/Berlim"')
    assert "needs time stamps" in folder.refusal(dynamics=CONTINUOUS, log="")
    assert "setvalued init" in folder.refusal(text="")


@pytest.mark.parametrize("name", REAL_LOGS)
def test_examples_load_and_name_their_source(name):
    path = ROOT / "examples" / f"{name}.toml"
    assert sv.load_model(path).model.sensors
    assert "https://" in path.read_text(encoding="utf-8") and REAL_LOGS[name] in path.read_text(
        encoding="utf-8"
    )
