"""The smallest scale, written again as a plain CVXPY program over the states and the noises."""

import cvxpy as cp
import numpy as np

import setvalued as sv
from setvalued.models.model import input_gain_at, stage_at


def inside(value, region, scale=1.0):
    if isinstance(region, sv.Box):
        return cp.abs(value - region.center) <= scale * region.radius
    return cp.norm(np.linalg.inv(np.linalg.cholesky(region.shape_matrix)) @ (value - region.center)) <= scale


def smallest(model, initial, y, inputs, of):
    x, s = cp.Variable((len(y), model.size)), cp.Variable(nonneg=True)
    constraints = [inside(x[0], initial)]

    def output(stage, state, scaled):
        noise = cp.Variable(stage.noise_gain.shape[1])
        constraints.append(inside(noise, stage.noises[0], s if scaled else 1.0))
        return stage.matrix @ state + stage.noise_gain @ noise

    for k, row in enumerate(y):
        if k:
            driven = input_gain_at(model, k - 1) @ inputs[k - 1]
            constraints.append(x[k] == output(stage_at(model, k - 1), x[k - 1], of == "process") + driven)
        if model.state_bounds:
            constraints.append(inside(x[k], model.state_bounds))
        for sensor, name, columns in zip(model.sensors, model.sensor_names, model.sensor_slices, strict=True):
            predicted = output(stage_at(sensor, k), x[k], of == "sensors" or of == [name])
            constraints += [
                predicted[j] == value for j, value in enumerate(row[columns]) if not np.isnan(value)
            ]
    return cp.Problem(cp.Minimize(s), constraints).solve(solver="CLARABEL")
