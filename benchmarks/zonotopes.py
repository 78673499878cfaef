"""The default window estimator beside ZonoOpt's constrained zonotopes.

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
from setvalued.models.model import stage_at
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests.everyday import PLAIN

STEPS, REDUCE_EVERY, GENERATORS_KEPT, POLYGON_GENERATORS = 200, 10, 20, 8


def zonotope(generators, center):
    return zonoopt.Zono(sparse.csc_matrix(generators), np.asarray(center, dtype=float))


def peer_radii(model, initial, noise_generators, rows):
    F, origin = sparse.csc_matrix(model.transition), np.zeros(model.size)
    noise = zonotope(model.noise_gain @ noise_generators, origin)
    H = sparse.csc_matrix(np.vstack([sensor.observation for sensor in model.sensors]))
    stages = [stage_at(sensor, 0) for sensor in model.sensors]
    sensor_gains = np.diag([stage.noise_gain.item() * stage.noises[0].radius.item() for stage in stages])
    state, radii = zonotope(np.diag(initial.radius), origin), []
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


def compare(sheet, label, model, initial, generators, rows):
    """Give the widths of the second half of the rows, on the state where the peer does best and worst."""
    estimator, radii = sv.WindowEstimator(model, initial), []
    (ours,) = best_times(lambda: estimator.run(rows), rounds=3)
    (peer,) = best_times(lambda: radii.append(peer_radii(model, initial, generators, rows)), rounds=1)
    later = slice(len(rows) // 2, None)
    widths = radii[0][later].mean(axis=0) / estimator.run(rows).radius[later].mean(axis=0)
    note = f"{duration(peer / len(rows))} / {duration(ours / len(rows))}"
    sheet.add(f"{label}: ZonoOpt / ours, time", peer / ours, least=10, note=note)
    sheet.add(f"{label}: ZonoOpt / ours, width on its best state", widths.min(), least=1)
    sheet.add(f"{label}: ZonoOpt / ours, width on its worst state", widths.max())


def main():
    sheet = Sheet("Window estimator beside constrained zonotopes")
    model = tracking_model(model_error=False)
    angles = np.pi * np.arange(POLYGON_GENERATORS) / POLYGON_GENERATORS
    polygon, initial = (
        np.tan(angles[1] / 2) * np.array([np.cos(angles), np.sin(angles)]),
        tracking_initial("box"),
    )
    compare(sheet, "tracking, disc", model, initial, polygon, sv.simulate(model, START, STEPS).measurements)
    square = sv.Model(
        model.transition,
        model.sensors,
        noise=sv.Box([-1, -1], [1, 1]),
        noise_gain=model.noise_gain,
        states=model.states,
    )
    compare(sheet, "tracking, square", square, initial, np.eye(2), sv.simulate(square, START, STEPS)[1])
    for name, make in PLAIN.items():
        model, initial, rows = make(STEPS)[:3]
        compare(sheet, name, model, initial, np.eye(model.noise.dimension), rows)
    return sheet.status
