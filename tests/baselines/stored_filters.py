"""The filters that `flat-layout.pickle` holds, after one step each. Version 0.1.0 wrote it."""

import numpy as np

import kalman_baselines as kb

SENSORS = [kb.Sensor(1, 1.0), kb.Sensor(2, 0.5, name="b")]


def started_filters():
    prior = kb.Gaussian(0, 1)
    plain = kb.Model(0.9, SENSORS, process_cov=0.1)
    random = kb.Model(kb.RandomMatrix(0.9, 0.01), SENSORS, process_cov=0.1)
    flowing = kb.Model(-0.2, SENSORS, process_cov=0.1, continuous=True)
    filters = [
        kb.KalmanFilter(plain, prior),
        kb.DistributedKalmanFilter(random, prior),
        kb.SequentialFilter(random, prior),
        kb.MatrixWeightedFilter(plain, prior),
        kb.CorrelatedNoiseFilter(plain, prior, process_lags={1: 0.02}),
        kb.IMMFilter(
            [plain, plain],
            prior,
            transition_probabilities=np.full((2, 2), 0.5),
            initial_probabilities=[0.3, 0.7],
        ),
        kb.RecedingHorizonFilter(flowing, prior, dt=0.1, horizon=0.3),
    ]
    for started in filters:
        started.step([0.3, 0.5])
    return filters
