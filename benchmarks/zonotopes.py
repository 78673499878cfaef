"""The default window estimator beside ZonoOpt's constrained zonotopes, on tracking without model error.

The peer keeps an exact constrained zonotope, reduces it to a zonotope every ten steps, and finds each
step's hull by linear programs. A zonotope cannot be a disc. So it either encloses the process noise in a
regular polygon, or both contestants get the same square.
"""

import numpy as np
import zonoopt
from scipy import sparse
from scipy.optimize import linprog

import setvalued as sv
from benchmarks.measuring import Sheet, best_times, duration
from setvalued.studies.tracking import START, tracking_initial, tracking_model

STEPS, REDUCE_EVERY, GENERATORS_KEPT, POLYGON_GENERATORS = 200, 10, 20, 8


def zonotope(generators, center):
    return zonoopt.Zono(sparse.csc_matrix(generators), np.asarray(center, dtype=float))


def peer_radii(model, noise_generators, rows):
    F, noise = sparse.csc_matrix(model.transition), zonotope(model.noise_gain @ noise_generators, [0, 0])
    H = sparse.csc_matrix(np.vstack([sensor.observation for sensor in model.sensors]))
    sensor_gains = np.diag([sensor.noise_gain.item() for sensor in model.sensors])
    state, radii = zonotope(np.diag(tracking_initial("box").radius), [0, 0]), []
    for k, row in enumerate(rows):
        if k:
            state = zonoopt.minkowski_sum(zonoopt.affine_map(state, F), noise)
        state = zonoopt.intersection(state, zonotope(sensor_gains, row), H)
        G, A, b = state.get_G().toarray(), state.get_A(), state.get_b()
        least = [[linprog(sign * g, A_eq=A, b_eq=b, bounds=(-1, 1)).fun for g in G] for sign in (1, -1)]
        radii.append(-np.sum(least, axis=0) / 2)
        if k % REDUCE_EVERY == REDUCE_EVERY - 1:
            state = state.to_zono_approx().reduce_order(GENERATORS_KEPT)
    return np.array(radii)


def compare(sheet, label, model, generators):
    rows = sv.simulate(model, START, STEPS).measurements
    estimator = sv.WindowEstimator(model, tracking_initial("box"))
    widths = estimator.run(rows).radius.mean(axis=0) / peer_radii(model, generators, rows).mean(axis=0)
    ours, peer = best_times(
        lambda: estimator.run(rows), lambda: peer_radii(model, generators, rows), rounds=3
    )
    note = f"{duration(peer / STEPS)} / {duration(ours / STEPS)}"
    sheet.add(f"{label}: ZonoOpt / ours, time", peer / ours, least=10, note=note)
    for name, ratio in zip(model.states, widths, strict=True):
        sheet.add(f"{label}: ours / ZonoOpt, mean width in {name}", ratio, most=1)


def main():
    sheet = Sheet("Window estimator beside constrained zonotopes")
    model = tracking_model(model_error=False)
    angles = np.pi * np.arange(POLYGON_GENERATORS) / POLYGON_GENERATORS
    compare(sheet, "disc", model, np.tan(angles[1] / 2) * np.array([np.cos(angles), np.sin(angles)]))
    square = sv.Model(
        model.transition,
        model.sensors,
        noise=sv.Box([-1, -1], [1, 1]),
        noise_gain=model.noise_gain,
        states=model.states,
    )
    compare(sheet, "square", square, np.eye(2))
    return sheet.status
