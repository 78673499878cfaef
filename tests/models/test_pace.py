"""The rule for time, from Python. The oracle is the same log with a row of NaN for each skipped step."""

import datetime
import json
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import setvalued as sv
from setvalued.models.model import replaced

pytestmark = pytest.mark.filterwarnings("ignore::setvalued.StampWarning")

START = sv.Box(-1, 1)
GAUGE = sv.Sensor(1, noise=sv.Box(-0.5, 0.5), name="gauge")
CLOCK = sv.ContinuousModel(0, [GAUGE], noise=sv.Box(0.999, 1.001))


def ramp(sensor=GAUGE, **arguments):
    """A state that rises by one in each step."""
    return sv.Model(1, [sensor], noise=sv.Box(0.99, 1.01), **arguments)


def curved(**arguments):
    return sv.NonlinearModel(
        lambda x, u, v: [x[0] + 1 + v[0] ** 3], [GAUGE], states=1, noise=sv.Box(-0.2, 0.2), **arguments
    )


ESTIMATORS = {
    "window": lambda **a: sv.WindowEstimator(ramp(**a), START),
    "fixed window": lambda **a: sv.WindowEstimator(ramp(**a), START, window=3),
    "centralized": lambda **a: sv.CentralizedEstimator(ramp(**a), START),
    "distributed": lambda **a: sv.DistributedEstimator(ramp(**a), START),
    "nonlinear": lambda **a: sv.WindowEstimator(curved(**a), START),
}
FORMS = {
    "seconds": lambda t: t,
    "nanoseconds": lambda t: 1_734_501_485 * 10**9 + (t * 1e8).astype(np.int64),
    "dates": lambda t: np.datetime64("2025-01-31T23:59") + (t * 1e3).astype("m8[ms]"),
    "text": lambda t: [f"{date}Z" for date in FORMS["dates"](t)],
}


def gappy(seed, jitter=0.02):
    """Return the steps that have a row, their readings, their stamps, and the log with every step."""
    rng = np.random.default_rng(seed)
    steps = np.cumsum([0, *[1] * 8, *rng.choice([1, 1, 2, 5], 6), 3])
    y, full = steps + rng.uniform(-0.5, 0.5, len(steps)), np.full(steps[-1] + 1, np.nan)
    full[steps] = y
    return steps, y, steps + rng.uniform(-jitter, jitter, len(steps)), full


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_run_step_and_saved_state_take_skipped_steps_without_readings(kind, step):
    steps, y, times, full = gappy(len(kind))
    online = ESTIMATORS[kind](step=step)
    right, bounds = online.run(full), online.run(y, times=times)
    assert bounds.contains(steps).all() and [estimate.step for estimate in bounds] == steps.tolist()
    np.testing.assert_allclose(bounds.upper, right.upper[steps], rtol=1e-9)
    for k, reading, time in zip(steps, y, times, strict=True):
        online = type(online).from_json(online.to_json(), online.model)
        np.testing.assert_allclose(online.step(reading, time=time).lower, right.lower[k], rtol=1e-9)
    assert online.predict(2, times=steps[-1] + np.array([1, 8])).contains(steps[-1] + np.array([1, 8])).all()


@pytest.mark.parametrize("kind", ["window", "nonlinear"])
def test_smoothing_and_proofs(kind):
    steps, y, times, full = gappy(0)
    estimator = ESTIMATORS[kind]()
    np.testing.assert_array_equal(estimator.smooth(y, times=times).lower, estimator.smooth(full).lower[steps])
    bounds = estimator.run(y, times=times, certify=True)
    assert len(bounds) == len(y) and bounds.proof.steps == len(full) and bounds.contains(steps).all()
    sv.verify(bounds.proof)


def test_a_delay_counts_steps():
    steps, y, times, _ = gappy(1)
    late = sv.WindowEstimator(ramp(replaced(GAUGE, delay=2)), START)
    y = np.where(steps < 2, np.nan, y - 2)
    assert late.run(y, times=times).contains(steps).all()
    assert all(late.step(y[k], time=times[k]).contains(steps[k]) for k in range(len(y)))


def test_nodes_and_their_center_agree_on_the_skipped_steps():
    node, center = sv.LocalNode(ramp(), START), sv.FusionCenter(ramp(), START)
    for k, reading, time in zip(*gappy(2)[:3], strict=True):
        estimate = center.step(node.step(reading, time=time), time=time)
        assert estimate.step == k and estimate.contains(k) and estimate.radius[0] <= 0.51


def test_the_smallest_scale_names_the_rows_that_were_given():
    found = sv.smallest_scale(ramp(), START, [0, 1, 2, 12.08], times=[0, 1, 2, 10])
    assert found.scale == pytest.approx(2, rel=1e-5) and sorted(found.rows) == [2, 3]
    assert sv.smallest_scale(ramp(step="row"), START, [0, 1, 2, 3], times=[0, 1, 2, 10], max_faulty=0).fits


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_stamp_and_ordinary_jitter(form):
    for seed in range(20):
        steps, y, times, _ = gappy(seed, jitter=0.06)
        bounds = ESTIMATORS["window"]().run(y, times=FORMS[form](times))
        assert [estimate.step for estimate in bounds] == steps.tolist()


def one_by_one(estimator, times):
    return [estimator.step(None, time=time) for time in times]


def at_once(estimator, times):
    return estimator.run([None] * len(times), times=times)


@pytest.mark.parametrize("take", [at_once, one_by_one])
class TestRefusals:
    @pytest.mark.parametrize(
        ("times", "step", "cause"),
        [
            ([0, 1, 2, 3, 4.5], None, "step 4 comes 1.5 steps"),
            ([0, 1, 2, 3, 3.4], None, "step 4 comes 0.4 steps"),
            ([0, 1, 2, 3, 60.5], None, "whole steps"),
            ([0, 1, 1, 2], None, "step 2 has the stamp of the row before"),
            ([0, 2, 3, 1], None, "before|0.5 steps"),
            ([0, 1, 2, 1e9], None, "limit of 100,000"),
            ([0, 1, 2, 3], 2, "0.5 steps .*as stated"),
            (np.arange(30) * 1.1, 1, "1.1 apart on average"),
            ([0, 1, None, 5], None, "2 steps, one for each row"),
            (["07/04/2025", "08/04/2025"], None, "Give a finite number"),
        ],
    )
    def test_what_is_no_whole_step_is_refused_unless_it_is_a_label(self, take, times, step, cause):
        with pytest.raises(sv.ModelError, match=f'({cause}).*step="row"'):
            take(ESTIMATORS["window"](step=step), times)
        assert take(ESTIMATORS["window"](step="row"), times)[-1].contains(len(times) - 1)

    def test_words_and_rows_without_a_stamp(self, take):
        for times in (["dawn", "noon", "dusk"], [0, None, 2], [None, 7, 8]):
            assert take(ESTIMATORS["window"](), times)[-1].step == 2

    def test_functions_of_k_need_a_stated_step(self, take):
        rising = sv.Sensor(1, noise=lambda k: sv.Box(-1 - k, 1 + k))
        with pytest.raises(sv.ModelError, match="steps or rows"):
            take(sv.WindowEstimator(ramp(rising), START), [0, 1, 2, 9])
        stated = ramp(rising, step=datetime.timedelta(seconds=1))
        assert take(sv.WindowEstimator(stated, START), [0, 1, 2, 9])[-1].contains(9)

    @pytest.mark.parametrize("model", [CLOCK, ramp()])
    @pytest.mark.parametrize(
        "times",
        [
            np.float32(1.7e9 + 10 * np.arange(6)),
            np.float32(1.7e9 + 150 * np.arange(9)),
            1.7e9 + 1e-6 * np.arange(99),
        ],
    )
    def test_coarse_stamps(self, take, model, times):
        with pytest.raises(sv.ModelError, match="too coarse"):
            take(sv.WindowEstimator(model, START), times)

    def test_stamps_that_are_sharp_enough(self, take):
        for times in np.float32(np.arange(50) / 10), 1.7e9 + np.array([0, 1e-5, 1, 1.00001, 2]):
            assert take(sv.WindowEstimator(CLOCK, START), times)[-1].contains(times[-1] - times[0])

    @pytest.mark.parametrize("model", [CLOCK, ramp()])
    @pytest.mark.parametrize("minutes", [1, 15, 60, 120])
    @pytest.mark.parametrize(
        ("zone", "change"),
        [
            ("Europe/Berlin", "2025-03-30T01:00"),
            ("Europe/London", "2021-10-31T01:00"),
            ("America/Denver", "2019-03-10T09:00"),
            ("Australia/Sydney", "2024-04-06T16:00"),
        ],
    )
    def test_a_change_of_the_clocks(self, take, model, minutes, zone, change):
        utc = pd.Timestamp(change, tz="UTC") + pd.to_timedelta(np.arange(-5, 4) * minutes, "min")
        zoned = utc.tz_convert(zoneinfo.ZoneInfo(zone))
        with pytest.raises(sv.ModelError, match=r"time zone|before that of"):
            take(sv.WindowEstimator(model, START), zoned.tz_localize(None).to_numpy())
        assert take(sv.WindowEstimator(model, START), zoned)[-1].contains(
            8 * (minutes * 60 if model is CLOCK else 1)
        )

    def test_an_hour_without_rows_on_an_ordinary_night(self, take):
        times = [f"2025-06-15T{time}" for time in ("01:57", "01:58", "01:59", "03:00")]
        assert take(sv.WindowEstimator(CLOCK, START), times)[-1].contains(63 * 60)


def test_a_gap_with_unknown_inputs_is_refused_and_changes_nothing():
    estimator = sv.WindowEstimator(ramp(input_gain=1, step=1), START)
    with pytest.raises(sv.ModelError, match="inputs are unknown"):
        estimator.run([0, 1, 5], [0, 0, 0], times=[0, 1, 5])
    estimator.step(0, time=0)
    before = estimator.to_json()
    with pytest.raises(sv.ModelError, match="inputs are unknown"):
        estimator.step(5, 0, time=5)
    assert estimator.to_json() == before


def test_a_long_gap_after_few_uneven_rows_cannot_be_counted_online():
    with pytest.raises(sv.ModelError, match="too few"):
        one_by_one(ESTIMATORS["window"](), [0, 1.1, 2.1, 2.1 + 21])


def test_only_a_step_that_nobody_stated_is_warned_of(recwarn):
    at_once(ESTIMATORS["window"](step=1), [0, 1, 2, 9])
    assert not recwarn
    with pytest.warns(sv.StampWarning, match="skip 6 step"):
        at_once(ESTIMATORS["window"](), [0, 1, 2, 9])


@pytest.mark.parametrize("step", [0, -1, np.nan, np.inf, "rows", "2025-04-07", [1]])
def test_a_bad_step(step):
    with pytest.raises(sv.ModelError, match="step is"):
        ramp(step=step)


@pytest.mark.parametrize(
    "text", ["20250407110203000", "2025-04-07T11.5", "2025-04-07T11:30.5", "2025-04-07+02:00", "2025040711"]
)
def test_text_that_only_resembles_iso_8601(text):
    with pytest.raises(sv.ModelError, match="Give a finite number, or a date"):
        at_once(sv.WindowEstimator(CLOCK, START), [text])


def test_saved_state_that_does_not_fit_in_memory(monkeypatch, tmp_path):
    estimator = ESTIMATORS["window"]()
    estimator.save(path := tmp_path / "state.json")

    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(json, "loads", exhausted)
    monkeypatch.setattr(json, "dumps", exhausted)
    load, read = sv.WindowEstimator.load, sv.WindowEstimator.from_json
    for call in estimator.to_json, lambda: load(path, ramp()), lambda: read("{}", ramp()):
        with pytest.raises(sv.ModelError, match="size limit of 1,000,000,000"):
            call()
