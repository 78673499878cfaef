"""The systems that the speed benchmarks time, and the peer that they count in."""

import numpy as np
from filterpy.kalman import KalmanFilter

import setvalued as sv


def uncertain_system(states, sensors, outputs=1, *, model_error=True, seed=0):
    """Return a stable model with full-rank process noise, and an initial ball.

    With `model_error`, the dynamics and every sensor have an LFR of one full block.
    """
    rng = np.random.default_rng(seed)

    def error(rows):
        left, right = rng.standard_normal((rows, 1)), rng.standard_normal((1, states))
        return (
            sv.LFR(left / np.linalg.norm(left), 0.02 * right / np.linalg.norm(right)) if model_error else None
        )

    transition = 0.9 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    listed = [
        sv.Sensor(
            rng.standard_normal((outputs, states)), noise_gain=np.eye(outputs), uncertainty=error(outputs)
        )
        for _ in range(sensors)
    ]
    model = sv.Model(transition, listed, noise_gain=0.5 * np.eye(states), uncertainty=error(states))
    return model, sv.Ellipsoid(np.zeros(states), 25 * np.eye(states))


def filterpy_run(model, rows):
    """Return a function that takes filterpy's Kalman filter for this model through the rows."""
    peer = KalmanFilter(dim_x=model.size, dim_z=model.outputs)
    peer.F, peer.Q = model.transition, model.noise_gain @ model.noise_gain.T / 4
    peer.H = np.vstack([sensor.observation for sensor in model.sensors])

    def run():
        for row in rows:
            peer.predict()
            peer.update(row)

    return run
