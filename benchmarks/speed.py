"""A step of the centralized estimator, through `run`, beside the same SDP in CVXPY and beside filterpy."""

import time

import numpy as np

import setvalued as sv
from benchmarks.measuring import Sheet, best_times, duration
from benchmarks.systems import filterpy_run, uncertain_system
from setvalued.studies.tracking import tracking_initial, tracking_model


def step_time(model, initial, steps, solver="auto", rounds=7):
    rows = sv.simulate(model, initial, steps).measurements
    estimator = sv.CentralizedEstimator(model, initial, solver=solver)
    estimator.run(rows[:2])
    return best_times(lambda: estimator.run(rows), rounds=rounds)[0] / steps


def rebuilt_time(model, initial, steps):
    """Return the median time to state and solve a step's SDP afresh, and Clarabel's share of it.

    Also check that Newton reaches the same objective.
    """
    estimator = sv.CentralizedEstimator(model, initial)
    times, differences = [], []
    for row in sv.simulate(model, initial, steps + 2).measurements:
        start = time.process_time()
        problem = estimator.program(row)
        problem.solve(solver="CLARABEL")
        times.append((time.process_time() - start, problem.solver_stats.solve_time))
        differences.append(abs((estimator.step(row).sets[0].radius ** 2).mean() / problem.value - 1))
    return *np.median(times[2:], axis=0), max(differences)


def filterpy_time(model, steps=2000):
    rows = sv.simulate(model, [0, 0], steps).measurements
    return best_times(filterpy_run(model, rows))[0] / steps


def main():
    sheet = Sheet("Centralized estimator: ratios of CPU time per step")
    tracking = tracking_model(), tracking_initial()
    ours, (rebuilt, clarabel, difference) = step_time(*tracking, 2000), rebuilt_time(*tracking, 40)
    with_parameters, kalman = step_time(*tracking, 60, "clarabel", rounds=3), filterpy_time(tracking[0])
    note = f"{duration(rebuilt)} / {duration(ours)}"
    sheet.add("tracking: rebuilt SDP / ours", rebuilt / ours, least=250, note=note)
    sheet.add("tracking: SDP with parameters / ours", with_parameters / ours, note=duration(with_parameters))
    sheet.add("tracking: Clarabel's own solve time / ours", clarabel / ours, note=duration(clarabel))
    sheet.add("tracking: ours / filterpy", ours / kalman, most=3, note=duration(kalman))
    sheet.add("tracking: relative difference of the objectives", difference, most=1e-4)

    twelve = uncertain_system(12, 4)
    ours, (rebuilt, _, difference) = step_time(*twelve, 200), rebuilt_time(*twelve, 3)
    note = f"{duration(rebuilt)} / {duration(ours)}"
    sheet.add("12 states, 4 sensors, LFR: rebuilt SDP / ours", rebuilt / ours, least=500, note=note)
    sheet.add("12 states: relative difference of the objectives", difference, most=1e-4)

    ours, rebuilt = (
        step_time(*uncertain_system(100, 4), 10, rounds=3),
        rebuilt_time(*uncertain_system(6, 4), 9)[0],
    )
    note = f"{duration(rebuilt)} / {duration(ours)}"
    sheet.add("rebuilt SDP at 6 states / ours at 100 states", rebuilt / ours, least=1, note=note)

    for label, error in (("with LFR", True), ("without LFR", False)):
        few, many = (step_time(*uncertain_system(4, count, model_error=error), 100) for count in (10, 100))
        note = f"{duration(many)} / {duration(few)}"
        sheet.add(f"4 states, {label}: 100 sensors / 10 sensors", many / few, most=30, note=note)
    return sheet.status
