"""Proofs of late readings, and of all that the centralized estimator runs."""

import json
from itertools import product

import numpy as np
import pytest

import setvalued as sv
from setvalued.horizon.cases import Cases
from setvalued.proofs.checker.nonlinear.cases import Cases as CheckedCases

DRIFT, ERROR, INITIAL = 0.25, 0.5, sv.Box(-8, 8)
ESTIMATORS = sv.WindowEstimator, sv.CentralizedEstimator


def level(delays, **options):
    sensors = [sv.Sensor(1, noise=sv.Box(-ERROR, ERROR), delay=delay, **options) for delay in delays]
    return sv.Model(1, sensors, noise=sv.Box(-DRIFT, DRIFT))


def faulty_log(delays, rows, seed):
    """Return a true level, its log, and the one sensor that may be wrong in each row of the log."""
    rng = np.random.default_rng(seed)
    truth, wrong = rng.uniform(-DRIFT, DRIFT, rows).cumsum(), rng.integers(len(delays), size=rows)
    log = np.array([[truth[max(k - d, 0)] for d in delays] for k in range(rows)])
    log += rng.uniform(-ERROR, ERROR, log.shape)
    log[np.arange(rows), wrong] += rng.choice([-4, -1, 0, 1, 4], rows)
    log[rng.random(log.shape) < 0.1] = np.nan
    return truth, log, wrong


def enumerated(delays, log):
    """Return the exact range of the last state, over every choice of a wrong sensor in each row."""
    ends = []
    for wrong in product(range(len(delays)), repeat=len(log)):
        low, high = -8 + DRIFT, 8 - DRIFT
        for k in range(len(log)):
            low, high = low - DRIFT, high + DRIFT
            for i, d in enumerate(delays):
                if k + d < len(log) and wrong[k + d] != i and not np.isnan(y := log[k + d, i]):
                    low, high = max(low, y - ERROR), min(high, y + ERROR)
            if low > high:
                break
        else:
            ends += [low, high]
    return min(ends), max(ends)


def certified(estimator, *data, **more):
    run, plain = estimator.run(*data, **more, certify=True), estimator.run(*data, **more)
    report = sv.verify(run.proof)
    assert np.array_equal([report.lower, report.upper], [run.lower, run.upper])
    assert (run.lower <= plain.lower).all() and (plain.upper <= run.upper).all()
    assert all(estimate.sets == (sv.Box(estimate.lower, estimate.upper),) for estimate in run)
    assert run.radius.mean() <= 1.01 * plain.radius.mean()
    return run


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("delays", [(0, 1, 2), (0, 0, 2), (3, 1, 3), (1, 1, 1), (0, 1)])
def test_faults_count_by_the_row_of_the_log(kind, delays):
    for seed in range(3):
        truth, log, wrong = faulty_log(delays, 6, seed)
        run = certified(kind(level(delays), INITIAL, max_faulty=1), log)
        assert run.contains(truth).all()
        for k, estimate in enumerate(run):
            low, high = enumerated(delays, log[: k + 1])
            assert estimate.lower[0] <= low + 1e-12 and high - 1e-12 <= estimate.upper[0]
            assert set(estimate.faulty) <= {f"sensor{wrong[k] + 1}"}


@pytest.mark.parametrize(
    ("delays", "most"), [((0, 1, 2), 1), ((2, 0, 0, 1), 2), ((1, 3, 3), 1), ((2, 2, 2), 1)]
)
def test_the_checker_has_a_case_for_every_pattern_of_faults(delays, most):
    rng, count = np.random.default_rng(0), len(delays)
    ours, theirs = CheckedCases([None] * count, most, list(delays)), Cases(level(delays), most)
    for _ in range(30):
        wrong, hypotheses = [set(rng.choice(count, most)) for _ in range(10)], {ours.first}
        for k in range(6):
            measured = np.flatnonzero(rng.random(count) < 0.8).tolist()
            right = {i for i in measured if i not in wrong[k + delays[i]]}
            for ages in hypotheses:
                listed = [
                    (set(np.flatnonzero(t)), (left,)) for t, left in theirs.of(ages[0], tuple(measured))
                ]
                assert listed == ours.of(ages, measured)
            cases = [case for ages in hypotheses for case in ours.of(ages, measured) if case[0] <= right]
            assert cases and set().union(*(trust for trust, _ in cases)) == right
            hypotheses = {ages for _, ages in cases}


def test_a_proof_fails_with_other_delays():
    estimator = sv.WindowEstimator(level((0, 0, 0)), INITIAL, max_faulty=1)
    proof = json.loads(estimator.run(np.zeros((4, 3)), certify=True).proof.to_json())
    proof["model"]["delays"] = [0, 1, 2]
    with pytest.raises(sv.ProofFormatError, match="unequal delays"):
        sv.verify(proof)
    estimator = sv.WindowEstimator(level((0, 0, 0), period=9), INITIAL, max_faulty=1)
    proof = json.loads(estimator.run(np.zeros((4, 3)), certify=True).proof.to_json())
    for delays, error in ([0, 1, 2], sv.ProofError), ([0, 0, 10**9], sv.ProofFormatError):
        proof["model"]["delays"] = delays
        with pytest.raises(error):
            sv.verify(proof)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("continuous", [False, True])
def test_late_sensors_may_vary_and_read_the_input(kind, continuous):
    radii = 0.1 + np.arange(12) / 20  # There is none for a row past the log.
    late = sv.Sensor([1, 0], noise=lambda k: sv.Box(-radii[k], radii[k]), input_gain=0.5, delay=3)
    sensors, noise = [late, sv.Sensor([0, 1], noise_gain=1)], sv.Box([-0.1] * 2, [0.1] * 2)
    make, A = (sv.ContinuousModel, [[0, 1], [0, -0.3]]) if continuous else (sv.Model, [[1, 1], [0, 0.7]])
    model, initial = make(A, sensors, noise=noise, input_gain=[[0], [1]]), sv.Box([-5, -5], [5, 5])
    data = {"inputs": np.sin(np.arange(12.0))} | ({"times": np.arange(12) ** 1.1} if continuous else {})
    truth, log = sv.simulate(model, initial, 12, **data)
    assert certified(kind(model, initial), log, **data).contains(truth).all()
    assert (
        certified(kind(model, initial), log[:2], **{k: v[:2] for k, v in data.items()})
        .contains(truth[:2])
        .all()
    )


@pytest.mark.parametrize("bound", ["ellipsoid", "box"])
@pytest.mark.parametrize("max_faulty", [0, 1])
def test_the_centralized_estimator_proves_nonlinear_parts_and_periods(bound, max_faulty):
    def swing(x, u, v):
        return [x[0] + 0.05 * x[1], x[1] - 0.5 * np.sin(x[0]) + v[0]]

    noise = sv.Box(-0.05, 0.05)
    sensors = [
        sv.NonlinearSensor(lambda x, u: [np.sin(x[0])], noise=noise),
        sv.Sensor([1, 0], noise=noise, period=2 * np.pi),
        sv.Sensor([1, 0.1], noise=noise),
    ]
    model, initial = sv.NonlinearModel(swing, sensors, states=2, noise=noise), sv.Box([0, -0.5], [1, 0.5])
    truth, log = sv.simulate(model, initial, 12)
    estimator = sv.CentralizedEstimator(model, initial, bound=bound, max_faulty=max_faulty)
    assert certified(estimator, log).contains(truth).all()


def test_a_late_contradiction_is_that_of_a_plain_run():
    with pytest.raises(sv.InconsistentDataError) as refusal:
        sv.WindowEstimator(level((0, 2)), INITIAL).run([[0, 0], [0, 0], [0, 0], [0, 5]], certify=True)
    assert refusal.value.step == 3
