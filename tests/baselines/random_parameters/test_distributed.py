import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import random_problem


def test_the_center_needs_only_local_estimates():
    p = random_problem(2, gaps=0)
    p.values[1, :2] = p.values[3, 2:] = np.nan
    model, expected = p.model(), p.best()
    nodes = [kb.KalmanFilter(model.only(i), p.prior) for i in range(3)]
    center = kb.DistributedKalmanFilter(model, p.prior)
    for k, row in enumerate(p.values):
        push, reports = p.inputs[k - 1] if k else None, []
        for node, outputs in zip(nodes, p.slices, strict=True):
            ahead = node.predict(1, push) if k else None
            pair = kb.Gaussian(ahead.mean[0], ahead.cov[0]) if k else p.prior, node.step(row[outputs], push)
            reports.append(None if np.isnan(row[outputs]).all() else pair)
        fused = center.fuse(reports, push)
        np.testing.assert_allclose(fused.mean, expected.mean[k], atol=1e-8)
        np.testing.assert_allclose(fused.cov, expected.cov[k], atol=1e-8)


@pytest.mark.parametrize(
    ("observation", "prior_cov", "message"),
    [
        ([[1, 0], [2, 0]], np.eye(2), "'radar' lacks full row rank"),
        (np.eye(2), np.diag([1, 0]), "gain of sensor 'radar'"),
    ],
)
def test_the_rank_condition(observation, prior_cov, message):
    sensors = [kb.Sensor(observation, np.eye(2), name="radar"), kb.Sensor([1, 1], 1)]
    model = kb.Model(np.eye(2), sensors, process_cov=np.eye(2), sensor_cross_cov={(0, 1): [0.3, 0.5]})
    with pytest.raises(kb.RankConditionError, match=message):
        kb.DistributedKalmanFilter(model, kb.Gaussian([0, 0], prior_cov)).run(np.ones((2, 3)))
