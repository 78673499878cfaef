"""The best rivals, users' own methods and runs, and the tables of a study."""

import csv

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy import stats

import kalman_baselines as kb
import setvalued as sv
from setvalued.plotting.styles import METHOD_STYLES, method_styles
from setvalued.studies.comparison.tables import interval
from setvalued.studies.noises import SCENARIOS
from tests.plotting.figures import assert_readable, render

DRIFT = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-0.5, 0.5))], noise=sv.Box(-0.02, 0.02), states=["heat"])
ROOM = sv.Box(15, 25)


def test_bias_states_mend_a_constant_sensor_bias():
    result = sv.compare(DRIFT, ROOM, ["kalman", "kalman:bias"], runs=10, steps=100, noise="sensor-bias")
    assert result["kalman"].coverage < 0.5 and result["kalman:bias"].coverage > 0.99


def test_tuning_finds_noise_that_is_half_the_stated_one():
    model = sv.Model(1, DRIFT.sensors, noise=sv.Box(-0.5, 0.5))
    plain, tuned = sv.compare(model, ROOM, ["kalman", "kalman:tuned"], runs=30, noise_scale=0.5).values()
    assert plain.nees == pytest.approx(0.25, rel=0.15) and tuned.nees == pytest.approx(1, rel=0.15)


def test_a_filterpy_filter_with_an_extra_state_equals_the_named_one():
    def biased(measurements, inputs):
        own = KalmanFilter(2, 1)
        own.x[0], own.H[:], own.R[:] = 20, 1, 0.25 / 3
        own.P, own.Q = np.diag([25, 0.25]) / 3, np.diag([0.02**2 / 3, 0])
        return own.batch_filter(measurements, update_first=True)[:2]

    ready = kb.KalmanFilter(*sv.to_kalman(DRIFT, ROOM, bias=True))
    result = sv.compare(
        DRIFT, ROOM, ["kalman:bias", biased, ready, "extended:bias", "unscented:bias"], runs=2, steps=9
    )
    assert list(result)[1:3] == ["biased", "KalmanFilter"] and not result.failures
    for score in result.values():
        for name in ("rms_error", "half_width", "nees", "confidence"):
            assert getattr(score, name) == pytest.approx(getattr(result["kalman:bias"], name))


def test_functions_that_give_bounds_or_nonsense():
    def spoiler(values, inputs):
        values[:] = 0
        return values, -np.ones((len(values), 1, 1))

    methods = {
        "spoiler": spoiler,
        "reading": lambda y, u: (y - 0.5, y + 0.5),
        "run": sv.CentralizedEstimator(DRIFT, ROOM).run,
        "short": lambda y, u: (y[1:], y[1:]),
        "variances": lambda y, u: (y, 0 * y + 0.1),
        "none": lambda y, u: None,
    }
    result = sv.compare(DRIFT, ROOM, methods, runs=1, steps=5)
    assert (result["reading"].coverage, result["reading"].confidence, result["run"].coverage) == (1, 1, 1)
    assert result["reading"].half_width == pytest.approx(0.5)
    for failure, words in zip(
        result.failures, ["negative", "shapes", "(steps, n, n)", "must return"], strict=True
    ):
        assert words in failure.reason


def test_off_center_noise_needs_no_change_to_the_data():
    model = sv.Model(1, [sv.Sensor(1, noise=sv.Box(9, 11))], noise=sv.Box(2, 2))
    result = kb.KalmanFilter(*sv.to_kalman(model, sv.Box(-1, 1))).run([10, 12, 14])
    assert result.mean[:, 0] == pytest.approx([0, 2, 4]) and result.cov[-1, 0, 0] == pytest.approx(1 / 12)


def test_each_run_and_the_standard_errors():
    result = sv.compare(DRIFT, ROOM, "kalman", runs=12, steps=10, sigmas=1)
    each, errors = result.per_run["kalman"], result.standard_errors["kalman"]
    runs = [sv.simulate(DRIFT, ROOM, 10, seed=seed) for seed in np.random.SeedSequence(0).spawn(12)]
    found = kb.KalmanFilter(*sv.to_kalman(DRIFT, ROOM)).run([run.measurements for run in runs])
    nees = kb.nees(found, [run.states for run in runs])
    assert each.nees == pytest.approx(nees.mean(axis=1))
    assert each.coverage == pytest.approx((nees <= 1).mean(axis=1))
    assert (errors.nees, errors.coverage) == pytest.approx((stats.sem(each.nees), stats.sem(each.coverage)))
    assert errors.rms_error == pytest.approx(stats.sem(each.rms_error**2) / 2 / result["kalman"].rms_error)
    low, high = stats.t.interval(0.95, 11, nees.mean(), errors.nees)
    assert interval(nees.mean(), (high - low) / 2) in result.to_markdown()


def test_own_runs_of_different_lengths_equal_each_alone():
    model = sv.ContinuousModel(0, DRIFT.sensors, noise=sv.Box(-0.1, 0.1), input_gain=1)
    times, inputs = [[0, 1, 3], [0, 2, 3, 7, 8]], [np.ones((3, 1)), np.zeros((5, 1))]
    truth, values = zip(
        *(sv.simulate(model, 20, len(t), inputs=u, times=t) for t, u in zip(times, inputs, strict=True)),
        strict=True,
    )
    methods = ["window", "kalman:tuned", lambda y, u, times: (y - times[-1], y + times[-1])]
    both = sv.compare(model, ROOM, methods, measurements=values, truth=truth, inputs=inputs, times=times)
    assert both["window"].inside == 8 and both.per_run["<lambda>"].half_width[:, 0] == pytest.approx([3, 8])
    last = sv.compare(
        model, ROOM, methods, measurements=values[1], truth=truth[1], inputs=inputs[1], times=times[1]
    )
    for label, score in last.items():
        assert both.per_run[label].rms_error[1] == pytest.approx(score.rms_error)


def test_another_plant_and_own_noise():
    def raw(values, inputs):
        return values, values

    offset = sv.Model(np.eye(2), [sv.Sensor([1, 1])])
    assert sv.compare(DRIFT, ROOM, raw, plant=offset, start=[20, 3], runs=1)[
        "raw"
    ].rms_error == pytest.approx(3)
    own = sv.compare(DRIFT, ROOM, raw, noise=lambda generator, shape: np.full(shape, 4), runs=1)
    assert own["raw"].rms_error == pytest.approx(2)
    heavy = sv.compare(DRIFT, ROOM, lambda y, u: (y - 0.5, y + 0.5), noise="heavy", runs=1, steps=5000)
    assert 1 - heavy["<lambda>"].coverage == pytest.approx(2 * stats.t.sf(3 * np.sqrt(3), 3), rel=0.3)


def test_a_study_shows_every_contradiction(tmp_path):
    study = sv.compare_scenarios(DRIFT, ROOM, {"a|b_%": "window", "k": "kalman"}, runs=3, steps=40)
    assert list(study) == list(SCENARIOS)
    for name in ("uniform", "boundary", "sensor-bias", "bias", "too-large"):
        assert study[name]["a|b_%"].inside == 120
    stopped = study["too-small"]["a|b_%"].contradictions
    assert stopped and len(study["too-small"].per_run["a|b_%"].coverage) == 3
    for text in (str(study), study.to_markdown(), study.to_latex()):
        assert f"{stopped} contradicted" in text
    assert (
        r"| a\|b\_% |" in study.to_markdown()
        and r"a$|$b\_\%" in study.to_latex()
        and study.to_latex().isascii()
    )
    study.to_csv(tmp_path / "all.csv")
    with (tmp_path / "all.csv").open(newline="", encoding="utf-8") as stream:
        assert [
            row["contradictions"] for row in csv.DictReader(stream) if row["scenario"] == "too-small"
        ] == [str(stopped), "0"]
    figure = study.plot()
    render(figure)
    assert_readable(figure)


def test_a_method_keeps_its_style_wherever_it_stands():
    for methods in (["kalman", "window"], {"mine": "window:2", "other": "unscented", "theirs": "kalman"}):
        result = sv.compare(DRIFT, ROOM, methods, runs=1, steps=3)
        colors = [line.get_color() for line in result.plot().axes[0].lines]
        assert colors == [METHOD_STYLES[kind.split(":")[0]][0] for kind in result.kinds]
    styles = method_styles([*METHOD_STYLES, "window:3", "kalman:own", "function"])
    assert len({style["color"] for style in styles}) == len(styles)


def test_a_nonlinear_model_equals_the_same_filter_written_by_hand():
    def move(x, u, v, dt):
        return [x[0] + dt * (u[0] + v[0]), x[1] + 0.1 * np.sin(x[0])]

    def see(x, u):
        return [x[0], np.linalg.norm(x) + u[0]]

    sensor = sv.NonlinearSensor(see, noise=sv.Box([-0.1, 0], [0.1, 0.6]), period=[2 * np.pi, 0])
    model = sv.NonlinearModel(move, [sensor], states=2, noise=sv.Box(0, 0.2), inputs=1, time_unit="ms")
    initial, data = (
        sv.Box([2.5, 1], [3, 2]),
        {"inputs": np.linspace(1, 2, 8), "times": np.arange(8) ** 2 * 20},
    )
    truth, values = sv.simulate(model, initial, 8, **data)
    twin = kb.NonlinearModel(
        lambda x, u, v, dt: move(x, u, v + 0.1, dt),
        [
            kb.NonlinearSensor(
                lambda x, u: np.add(see(x, u), [0, 0.3]), np.diag([0.01, 0.09]) / 3, period=[2 * np.pi, 0]
            )
        ],
        process_cov=0.01 / 3,
        time_unit="ms",
    )
    own = kb.ExtendedKalmanFilter(twin, kb.Gaussian(initial.center, np.diag(initial.radius**2) / 3))
    methods = ["window", "extended", own, "unscented:bias", "particle", "extended:tuned"]
    result = sv.compare(model, initial, methods, measurements=values, truth=truth, **data)
    assert not result.failures and np.ptp(values[:, 0]) > 5
    assert result["extended"].nees == pytest.approx(result["ExtendedKalmanFilter"].nees)
    assert all(score.coverage == 1 and score.rms_error[0] < 0.1 for score in list(result.values())[:5])
    assert list(sv.compare(model, initial, runs=1, noise="heavy", **data)) == [
        "window",
        "extended",
        "unscented",
    ]
    with pytest.raises(sv.ModelError, match="Use extended"):
        sv.compare(model, initial, "kalman", **data)


@pytest.mark.parametrize("kind", [sv.Model, sv.ContinuousModel])
def test_linear_dynamics_that_vary_behind_a_nonlinear_sensor(kind):
    def score(sensor, method):
        model = kind(lambda k: 0.9 - k / 9, [sensor], noise=lambda k: sv.Box(k, k + 1), input_gain=2)
        data = {"inputs": np.arange(5), "times": [0, 1, 3, 4, 6] if kind is sv.ContinuousModel else None}
        return sv.compare(model, ROOM, method, runs=1, **data)[method]

    noise = {"noise": lambda k: sv.Box(-1, k)}
    linear = score(sv.Sensor(3, **noise), "kalman:bias")
    assert score(sv.NonlinearSensor(lambda x, u: 3 * x, **noise), "unscented:bias").nees == pytest.approx(
        linear.nees
    )


def test_a_silent_row_needs_no_matrix():
    x = np.array([3, 1, np.nan, 2])
    model = sv.Model(1, [sv.Sensor(lambda k: x[k], noise=sv.Box(-0.1, 0.1))])
    result = sv.compare(model, ROOM, ["kalman", "extended"], measurements=21 * x, truth=[21] * 4)
    assert [score.inside for score in result.values()] == [4, 4]
