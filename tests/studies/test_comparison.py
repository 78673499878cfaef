import csv

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from matplotlib.figure import Figure

import kalman_baselines as kb
import setvalued as sv
from setvalued.studies.comparison.methods import FILTERS
from setvalued.studies.comparison.stochastic import covariance_of
from setvalued.studies.comparison.tables import percent
from setvalued.studies.tracking import tracking_initial, tracking_model
from tests.plotting.figures import assert_readable, legend_labels, render

DRIFT = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-0.5, 0.5))], noise=sv.Box(-0.02, 0.02), states=["heat"])
ROOM = sv.Box(15, 25)


def test_scores_equal_those_worked_out_by_hand():
    model, initial = tracking_model(), tracking_initial()
    comparison = sv.compare(model, initial, ["centralized"], runs=3, steps=12, seed=5)
    runs = [sv.simulate(model, initial, 12, seed=seed) for seed in np.random.SeedSequence(5).spawn(3)]
    bounds = [sv.CentralizedEstimator(model, initial).run(run.measurements) for run in runs]
    errors = np.array([b.center - run.states for b, run in zip(bounds, runs, strict=True)])
    score = comparison["centralized"]
    assert score.rms_error == pytest.approx(np.sqrt((errors**2).mean(axis=(0, 1))))
    assert score.error_by_step == pytest.approx(np.sqrt((errors**2).mean(axis=0)))
    assert score.worst_error == pytest.approx(np.abs(errors).max(axis=(0, 1)))
    assert score.half_width == pytest.approx(np.mean([b.radius for b in bounds], axis=(0, 1)))
    assert (score.rows, score.compared, score.inside, score.confidence) == (36, 36, 36, 1)
    assert score.seconds_per_step > 0


def test_kalman_equals_filterpy_with_inputs_off_center_noise_and_varying_matrices():
    sensor = sv.Sensor(lambda k: 1 + k / 10, noise=lambda k: sv.Box(k - 1, k + 2))
    model = sv.Model(lambda k: 0.9 - k / 50, [sensor], noise=sv.Box(1, 2), input_gain=3)
    inputs = np.sin(np.arange(15))
    states, values = sv.simulate(model, sv.Box(0, 6), 15, inputs=inputs)
    score = sv.compare(model, sv.Box(0, 6), "kalman", measurements=values, truth=states, inputs=inputs)[
        "kalman"
    ]
    reference = KalmanFilter(1, 1)
    reference.x[:], reference.P[:] = 3, 3
    for k, y in enumerate(values[:, 0]):
        if k:
            F = np.array([[0.9 - (k - 1) / 50]])
            reference.predict(3 * inputs[k - 1] + 1.5, B=1.0, F=F, Q=0.25 / 3)
        reference.update(y - k - 0.5, R=1.5**2 / 3, H=np.array([[1 + k / 10]]))
        assert score.error_by_step[k, 0] == pytest.approx(abs(reference.x.item() - states[k, 0]))
        assert score.half_width_by_step[k, 0] == pytest.approx(3 * np.sqrt(reference.P.item()))


@pytest.mark.parametrize("rule", ["uniform", "boundary", 3])
@pytest.mark.parametrize(
    "noise",
    [sv.Box([0, -1], [1, 3]), sv.Ellipsoid([1, 0], [[4, 1], [1, 1]]), sv.Ellipsoid([0, 0], np.ones((2, 2)))],
)
def test_each_rule_gives_the_covariance_of_its_noise(noise, rule):
    model = sv.Model(np.zeros((2, 2)), [], noise=noise)
    draws = sv.simulate(model, noise.center, 2500, noise="gaussian" if rule == 3 else rule).states
    expected = covariance_of(noise, rule)
    assert np.abs(np.cov(draws.T) - expected).max() < 0.07 * expected.max()


@pytest.mark.parametrize("block", [sv.ScalarBlock(2), sv.FullBlock(2, 2)])
def test_model_error_as_a_random_matrix_has_the_simulated_spread(block):
    lfr, x = sv.LFR([[1, 0.5], [0, 1]], [[0.2, 0], [0.1, 0.3]], blocks=[block]), np.array([1.0, 2.0])
    model = sv.Model(np.eye(2), [sv.Sensor(np.eye(2), uncertainty=lfr)])
    twin = sv.to_kalman(model, sv.Box(x, x), random=True)
    expected = np.cov(sv.simulate(model, x, 2500).measurements.T)
    drawn = kb.simulate(*twin, 1, runs=2500, seed=0).measurements[:, 0]
    assert np.abs(np.cov(drawn.T) - expected).max() < 0.12 * expected.max()


def test_kalman_keeps_its_stated_confidence_on_gaussian_noise():
    model = tracking_model(model_error=False)
    score = sv.compare(model, tracking_initial(), "kalman", runs=10, steps=200, noise="gaussian", sigmas=1)[
        "kalman"
    ]
    assert score.confidence == pytest.approx(0.6827, abs=1e-4)
    assert score.coverage == pytest.approx(score.confidence, abs=0.04)


def test_each_side_wins_under_its_own_assumption():
    def scores(**options):
        return sv.compare(DRIFT, ROOM, ["centralized", "kalman"], runs=8, steps=80, **options).values()

    bound, kalman = scores(noise="gaussian")
    assert kalman.rms_error < bound.rms_error and kalman.half_width < bound.half_width
    bound, kalman = scores(noise="bias")
    assert bound.coverage == 1 and kalman.coverage < 0.7
    bound, kalman = scores(noise_scale=1.25)
    assert bound.coverage < kalman.coverage and bound.failed_runs and not kalman.failed_runs


def test_the_rule_the_region_and_model_error_can_be_changed():
    def width(**options):
        return sv.compare(DRIFT, ROOM, "kalman", runs=1, steps=5, **options)["kalman"].half_width[0]

    assert width(covariance=1) == pytest.approx(np.sqrt(3) * width()) == width(covariance="boundary")
    assert (
        width(covariance=lambda bound: bound.radius**2 / 12)
        == pytest.approx(width() / 2)
        == width(sigmas=1.5)
    )
    exact = sv.Model(1, [sv.Sensor(1, uncertainty=sv.LFR(1, 0.1))])
    on, off = (
        sv.compare(exact, ROOM, "kalman", runs=2, steps=3, model_error=e)["kalman"] for e in (True, False)
    )
    assert (on.coverage, off.coverage) == (0, 1)


def test_any_mix_of_names_and_objects():
    model, initial = tracking_model(model_error=False), tracking_initial()
    used = sv.WindowEstimator(model, initial, window=2)
    used.step([0, 0])
    Q = 4.5 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]) / 4
    stochastic = kb.Model(model.transition, [kb.Sensor([[1, 0]], 3)] * 2, process_cov=Q)
    methods = {name: name for name in ["window:2", "window:all", "distributed:box:axes", *FILTERS]}
    methods |= {
        "own bound": used,
        "own filter": kb.KalmanFilter(stochastic, kb.Gaussian([0, 0], 25 * np.eye(2))),
    }
    result = sv.compare(model, initial, methods, runs=2, steps=6)
    assert list(result) == list(methods) and not result.failures
    assert np.array_equal(result["own bound"].half_width, result["window:2"].half_width)
    for optimal in {"own filter", *FILTERS} - {"matrix-weighted"}:
        assert result[optimal].rms_error == pytest.approx(result["kalman"].rms_error)
    assert used.step(None).step == 1


def test_a_continuous_model_holds_its_noise_between_rows():
    model = sv.ContinuousModel(0, [sv.Sensor(1, noise=sv.Box(-1, 1))], noise=sv.Box(-3, 3), time_unit="ms")
    result = sv.compare(model, sv.Box(0, 0), measurements=[np.nan] * 3, times=[0, 2000, 2500])
    assert result["kalman"].half_width_by_step[:, 0] == pytest.approx(3 * np.sqrt([0, 12, 12.75]))
    assert result["window"].half_width_by_step[:, 0] == pytest.approx([0, 6, 7.5], abs=1e-5)
    assert result["window"].compared == 0 and np.isnan(result["window"].coverage)
    assert sv.compare(model, ROOM, times=[0, 300, 900], runs=2)["window"].inside == 6


def test_a_partial_truth_is_compared_where_it_is_known():
    model = sv.Model(np.eye(2), [sv.Sensor(np.eye(2), noise=sv.Box([-1, -1], [1, 1]))])
    truth = [[0, np.nan], [np.nan, np.nan], [np.nan, 50], [0, 0]]
    for score in sv.compare(
        model, sv.Box([-9, -9], [9, 9]), measurements=np.zeros((4, 2)), truth=truth
    ).values():
        assert (score.rows, score.compared, score.inside) == (4, 3, 2)
        assert score.worst_error == pytest.approx([0, 50], abs=1e-5)


def test_a_contradiction_keeps_the_rows_before_it_and_the_other_methods():
    result = sv.compare(DRIFT, ROOM, ["window", "kalman"], measurements=[20, 20, 24, 20], truth=[20] * 4)
    assert [(f.method, f.run, f.step) for f in result.failures] == [("window", 0, 2)]
    assert (result["window"].rows, result["kalman"].rows) == (2, 4)
    assert "step 2: sensor 'sensor1' contradicts" in str(result)
    three = DRIFT.with_sensors(DRIFT.sensors * 3)
    assert not sv.compare(three, ROOM, "window", measurements=[[20, 20, 24]], max_faulty=1).failures


def test_a_run_that_fails_loses_no_other():
    class Fussy(kb.KalmanFilter):
        def run(self, measurements, inputs=None):
            if measurements[0, 0] > 20:
                raise RuntimeError("too warm")
            return super().run(measurements, inputs)

    fussy = Fussy(kb.Model(1, [kb.Sensor(1, 0.1)], process_cov=0.01), kb.Gaussian(20, 9))
    result = sv.compare(DRIFT, ROOM, [fussy, "centralized"], runs=10, steps=4)
    seeds = np.random.SeedSequence(0).spawn(10)
    warm = [
        i for i, seed in enumerate(seeds) if sv.simulate(DRIFT, ROOM, 4, seed=seed).measurements[0, 0] > 20
    ]
    assert warm and result.failures == tuple(("Fussy", run, None, "RuntimeError: too warm") for run in warm)
    assert (result["Fussy"].rows, result["centralized"].rows) == (4 * (10 - len(warm)), 40)

    trapped = sv.Model(2, DRIFT.sensors, state_bounds=ROOM)
    hopeless = sv.compare(trapped, ROOM, "kalman", runs=2, steps=2)
    assert hopeless["kalman"].failed_runs == 2 and "the simulation failed" in str(hopeless)
    render(hopeless.plot())


def test_table_csv_and_figure(tmp_path):
    model = sv.Model(1, DRIFT.sensors, states=["=$a^$"])
    result = sv.compare(model, ROOM, {"@bound $^$": "window", "_filter": "kalman"}, runs=2, steps=5)
    assert "10 of 10" in result.table().splitlines()[1]
    result.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as stream:
        first, second = csv.DictReader(stream)
    assert (first["method"], first["inside"]) == ("'@bound $^$", "10")
    assert float(second["'=$a^$_half_width"]) == result["_filter"].half_width[0]
    figure = result.plot()
    render(figure)
    assert_readable(figure)
    assert legend_labels(figure) == list(result)
    own = Figure()
    assert result.plot(axes=own.subplots(2, 2)) is own


def test_a_share_is_never_rounded_to_all_or_none():
    assert list(map(percent, [1, 1 - 1e-7, 0.5, 1e-7, 0])) == ["100%", ">99.99%", "50.00%", "<0.01%", "0%"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["kalmann"]}, "no method 'kalmann'. Choose from: window"),
        ({"methods": ["window:box"]}, "no method"),
        ({"methods": ["kalman:tunned"]}, "also takes :bias and :tuned"),
        ({"plant": tracking_model()}, "plant must have the model's 1 outputs"),
        ({"plant": tracking_model(sensors=1)}, "Give start"),
        ({"noise": {"radar": "bias"}}, "the key 'radar'"),
        ({"measurements": np.ones((2, 3, 1)), "truth": np.ones((3, 3, 1))}, "truth has 3 runs"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["kalman", "kalman"]}, "there twice"),
        ({"methods": [3]}, "none of them"),
        ({"methods": [sv.CentralizedEstimator(tracking_model(), tracking_initial())]}, "has 2 states"),
        ({"methods": "distributed", "max_faulty": 1}, "cannot take max_faulty"),
        ({"noise": "pink"}, "Choose from uniform"),
        ({"noise_scale": np.nan}, "noise_scale must"),
        ({"covariance": "wide"}, "covariance is 'wide'"),
        ({"covariance": lambda bound: -1}, "'kalman' cannot be used"),
        ({"sigmas": 0}, "sigmas must"),
        ({"runs": 0}, "runs must"),
        ({"jobs": 0}, "jobs is 0"),
        ({"truth": [1]}, "truth belongs to a log"),
        ({"measurements": [20], "seed": 1}, "seed is for simulated runs"),
        ({"measurements": [20], "truth": [1, 2]}, "truth has 2 rows"),
        ({"measurements": []}, "no rows"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sv.ModelError, match=message):
        sv.compare(DRIFT, ROOM, **options)
