import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import setvalued as sv
from setvalued.arrays import as_floats
from setvalued.models.model import input_gain_at, stage_at

UNIT, SQUARE = sv.Box(-1, 1), sv.Box([-1, -1], [1, 1])
SENSOR, IDENTITY = sv.Sensor([1, 0], noise=UNIT), np.eye(2)


def model(**arguments):
    return sv.Model(IDENTITY, [SENSOR], **arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.Model([[1, 2]], []), r"transition has shape \(1, 2\)"),
        (lambda: sv.Model([[1, np.nan], [0, 1]], []), r"transition has nan at \[0, 1\]"),
        (lambda: sv.Model(np.ones((3, 2, 2)), []), "transition must be a matrix.*function of the step"),
        (lambda: sv.Model([], []), "transition is empty"),
        (lambda: sv.Model(1, [SENSOR]), r"observation of sensors\[0\]"),
        (lambda: sv.Model(1, [sv.Sensor([1, 0], name="gps")]), "observation of sensor 'gps'"),
        (lambda: sv.Model(1, [[1]]), "sensors must be a list of Sensor"),
        (lambda: sv.Model(1, [sv.Sensor(1, name="a")] * 2), "'a' twice"),
        (lambda: sv.Model(1, [sv.Sensor(1)] * 1001), "limit of 1000"),
        (lambda: model(noise=0.5), "noise must be an Ellipsoid or a Box"),
        (lambda: model(noise=UNIT), "noise has dimension 1"),
        (lambda: model(noise=sv.Box([0, 0], [1, np.inf])), "noise has an infinite side"),
        (lambda: model(noise_gain=1), "noise_gain has shape"),
        (lambda: model(noise=UNIT, noise_gain=IDENTITY), "noise_gain has shape"),
        (lambda: model(input_gain=[1, 2, 3]), "input_gain has shape"),
        (lambda: model(input_gain=[1, np.inf]), "input_gain has inf"),
        (lambda: model(state_bounds=UNIT), "state_bounds has dimension 1"),
        (lambda: model(states=["a"]), "states must be 2"),
        (lambda: model(states="ab"), "states must be 2"),
        (lambda: model(uncertainty=0.1), "uncertainty must be an LFR"),
        (lambda: model(uncertainty=sv.LFR(1, [1, 0])), "uncertainty's left"),
        (lambda: model(uncertainty=sv.LFR([1, 0], 1)), "uncertainty's right"),
        (lambda: model(uncertainty=sv.LFR([1, 0], [1, 0], right_noise=1)), "right_noise"),
        (lambda: sv.Sensor([np.nan]), "observation has nan"),
        (lambda: sv.Sensor(1, name=""), "name"),
        (lambda: sv.ContinuousModel([[1, 2]], []), "dynamics has shape"),
        (lambda: sv.ContinuousModel(1, [], time_unit="h"), "time_unit"),
        (lambda: stage_at(sv.Model(lambda k: np.eye(k + 1), []), 2), "At step 2: transition has shape"),
        (lambda: input_gain_at(model(input_gain=lambda k: np.ones((2, k + 1))), 1), r"input_gain\(1\)"),
    ],
)
def test_errors_name_the_argument(make, message):
    with pytest.raises(sv.ModelError, match=message):
        make()


def test_the_defaults_of_noise():
    assert stage_at(model(), 0).noises == ()
    assert stage_at(model(noise_gain=[1, 2]), 0).noises == (sv.Ellipsoid(0, 1),)
    assert stage_at(model(noise=SQUARE), 0).noise_gain.tolist() == IDENTITY.tolist()


def test_sensors_lie_side_by_side():
    both = sv.Model(IDENTITY, [sv.Sensor(IDENTITY, name="gps"), SENSOR])
    assert (both.outputs, both.sensor_slices) == (3, (slice(0, 2), slice(2, 3)))
    assert both.sensor_names == ("gps", "sensor2")
    assert both.with_sensors([SENSOR]).outputs == 1 and both.outputs == 3


def test_a_model_is_immutable_and_pickles():
    original = model(noise=SQUARE, uncertainty=sv.LFR.entrywise(0.1 * IDENTITY))
    for thing, attribute in [
        (original, "transition"),
        (SENSOR, "observation"),
        (original.uncertainty, "left"),
    ]:
        with pytest.raises(AttributeError):
            setattr(thing, attribute, 0)
        with pytest.raises(ValueError, match="read-only"):
            getattr(thing, attribute)[0] = 0
    first, second = (sv.simulate(m, SQUARE, 3) for m in (original, pickle.loads(pickle.dumps(original))))
    np.testing.assert_array_equal(first.states, second.states)


def growing(k):
    return sv.LFR(1, 0.1 * k)


@pytest.mark.parametrize(
    "uncertainty",
    [
        growing,
        sv.LFR(1, lambda k: 0.1 * k),
        sv.LFR.entrywise(lambda k: 0.1 * k),
        lambda k: sv.LFR(1, lambda j: 0.1 * j),
    ],
)
def test_model_error_may_vary_in_any_spelling(uncertainty):
    assert stage_at(sv.Model(1, [], uncertainty=uncertainty), 5).uncertainty.right.item() == 0.5
    assert stage_at(sv.Sensor(1, uncertainty=uncertainty), 5).uncertainty.right.item() == 0.5


@pytest.mark.parametrize(
    "value",
    [
        [1, None],
        [1, pd.NA],
        [1, np.ma.masked],
        np.ma.array([1, 2], mask=[False, True]),
        pd.Series([1, None], dtype="Int64"),
    ],
)
def test_every_spelling_of_a_missing_value_becomes_nan(value):
    np.testing.assert_array_equal(as_floats(value, "value"), [1, np.nan])


def state_space(library, D=0, dt=None):
    matrices = [[0.5, 1], [0, -0.25]], [[0], [1]], [[1, 0]], [[D]]
    if library == "scipy":
        return signal.StateSpace(*matrices, **({"dt": dt} if dt else {}))
    return pytest.importorskip("control").ss(*matrices, dt or 0)


@pytest.mark.parametrize("library", ["scipy", "control"])
class TestStateSpace:
    inputs = np.array([1.0, -2, 0.5, 3, 0])

    def test_a_discrete_system_gives_scipys_response(self, library):
        made = sv.Model.from_state_space(state_space(library, dt=0.1))
        _, y, x = signal.dlsim(state_space("scipy", dt=0.1), self.inputs, x0=[1, 2])
        simulated = sv.simulate(made, [1, 2], 5, inputs=self.inputs)
        np.testing.assert_allclose(np.hstack(simulated), np.hstack([x, y]))

    def test_a_continuous_system_gives_scipys_response(self, library):
        made = sv.ContinuousModel.from_state_space(state_space(library), sensor_noise=UNIT, states=["a", "b"])
        times = 0.3 * np.arange(5)
        _, _, x = signal.lsim(state_space("scipy"), self.inputs, times, X0=[1, 2], interp=False)
        np.testing.assert_allclose(sv.simulate(made, [1, 2], 5, inputs=self.inputs, times=times).states, x)
        assert made.sensors[0].noise == UNIT and made.states == ("a", "b")

    def test_a_direct_term_goes_to_the_sensor(self, library):
        assert sv.Model.from_state_space(state_space(library, D=3, dt=1)).sensors[0].input_gain.tolist() == [
            [3]
        ]

    def test_what_does_not_fit_is_refused(self, library):
        with pytest.raises(sv.ModelError, match=r"Use ContinuousModel\.from_state_space"):
            sv.Model.from_state_space(state_space(library))
        with pytest.raises(sv.ModelError, match=r"Use Model\.from_state_space"):
            sv.ContinuousModel.from_state_space(state_space(library, dt=1))
        with pytest.raises(sv.ModelError, match="state-space object"):
            sv.Model.from_state_space(signal.TransferFunction([1], [1, 2], dt=1))
