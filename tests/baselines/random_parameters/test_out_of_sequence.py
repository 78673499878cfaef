import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import assert_same, random_problem


@pytest.mark.parametrize("seed", range(2))
def test_adding_and_removing_equals_reprocessing(seed):
    p, rng = random_problem(seed, steps=6, gaps=0), np.random.default_rng(seed)
    p.values[2, 0] = np.nan
    estimator, held = kb.TrajectoryFilter(p.model(), p.prior, p.inputs), np.full_like(p.values, np.nan)
    for step, sensor in rng.integers([6, 3], size=(30, 2)):
        outputs = p.slices[sensor]
        if np.isnan(held[step, outputs]).all():
            held[step, outputs] = p.values[step, outputs]
            estimator.add(step, sensor, held[step, outputs])
        else:
            held[step, outputs] = np.nan
            estimator.remove(step, sensor)
        assert_same(estimator.trajectory(6), p.best(held, smooth=True))


def test_a_late_value_between_steps():
    p = random_problem(2, gaps=0)
    p.values[6] = np.nan
    estimator, late = kb.TrajectoryFilter(p.model(), p.prior), p.values.copy()
    late[1, 2] = np.nan
    for k in range(5):
        estimator.step(late[k], p.inputs[k - 1] if k else None)
    estimator.add(1, 1, p.values[1, 2])
    np.testing.assert_allclose(estimator.step(p.values[5], p.inputs[4]).mean, p.best().mean[5])
    np.testing.assert_allclose(estimator.predict(1, p.inputs[5]).mean[0], p.best().mean[6])
    np.testing.assert_allclose(estimator.trajectory().mean, p.best(smooth=True).mean[:6])


def test_earlier_rows_are_not_redone():
    asked = []
    model = kb.Model(lambda k: asked.append(k) or 1, [kb.Sensor(1, 1)], process_cov=1)
    estimator = kb.TrajectoryFilter(model, kb.Gaussian(0, 1))
    estimator.add(50, 0, 1.0)
    estimator.trajectory()
    asked.clear()
    estimator.add(48, 0, 1.0)
    assert len(estimator.trajectory().mean) == 51
    assert asked == [47, 48, 49]


def test_removing_an_exact_measurement_restores_the_prior():
    estimator = kb.TrajectoryFilter(kb.Model(1, [kb.Sensor(1, 0)], process_cov=1), kb.Gaussian(0, 1))
    assert estimator.trajectory().mean.shape == (0, 1)
    estimator.add(2, 0, 6.0)
    np.testing.assert_allclose(estimator.trajectory().mean.ravel(), [2, 4, 6])
    estimator.remove(2, 0)
    np.testing.assert_allclose(estimator.trajectory().cov.ravel(), [1, 2, 3])


def test_mistakes_change_nothing():
    model = kb.Model(1, [kb.Sensor(1, 1)], process_cov=1, input_gain=1)
    estimator = kb.TrajectoryFilter(model, kb.Gaussian(0, 1), [1, 1])
    estimator.add(1, 0, 3.0)
    before = estimator.trajectory()
    for call, message in [
        (lambda: estimator.add(1, 0, 2.0), "Remove that value first"),
        (lambda: estimator.remove(0, 0), "no value"),
        (lambda: estimator.add(-1, 0, 2.0), "at least 0"),
        (lambda: estimator.add(0, 1, 2.0), "sensor_index"),
        (lambda: estimator.add(2, 0, [1, 2]), "length 1"),
        (lambda: estimator.add(3, 0, 2.0), "3 rows of inputs"),
    ]:
        with pytest.raises(kb.ModelError, match=message):
            call()
    assert_same(estimator.trajectory(), before, 0)
