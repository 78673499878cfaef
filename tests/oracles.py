"""The tightest possible bounds, computed with none of the estimators' code. The benchmarks use them too."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import setvalued as sv
from setvalued.models import model as parts_of


def square_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


class _Program:
    """Linear equations in unknowns that lie in intervals or in unit balls."""

    def __init__(self):
        self.limits, self.balls, self.entries, self.values = [], [], [], []

    def unknowns(self, lower, upper):
        self.limits += zip(lower, upper, strict=True)
        return np.arange(len(self.limits) - len(lower), len(self.limits))

    def free(self, size):
        return self.unknowns([-np.inf] * size, [np.inf] * size)

    def point_of(self, region):
        if isinstance(region, sv.Box):
            return self.unknowns(region.lower, region.upper)
        point, ball = self.free(region.dimension), self.free(region.dimension)
        self.balls.append(ball)
        self.equate(region.center, (np.eye(len(point)), point), (-square_root(region.shape_matrix), ball))
        return point

    def noise(self, stage):
        if stage.uncertainty is not None:
            raise ValueError("With model error the feasible set is not convex.")
        return stage.noise_gain, self.point_of(stage.noises[0]) if stage.noises else self.free(0)

    def equate(self, values, *terms):
        """Require ``Σ matrix @ unknowns = values``, except where a value is NaN."""
        for i in np.flatnonzero(~np.isnan(values)):
            for matrix, unknowns in terms:
                row = zip(matrix[i], unknowns, strict=True)
                self.entries += [(entry, len(self.values), j) for entry, j in row if entry]
            self.values.append(values[i])

    def minimiser(self):
        """Return a function from costs to their least value, which is infinite if nothing is feasible."""
        data, i, j = np.reshape(self.entries, (-1, 3)).T
        shape = len(self.values), len(self.limits)
        E = sparse.csr_array((data, (i.astype(int), j.astype(int))), shape=shape)
        return self._conic(E) if self.balls else lambda costs: self._linear(E, costs)

    def _linear(self, E, costs):
        for method in ("highs", "highs-ipm"):
            result = linprog(costs, A_eq=E, b_eq=self.values, bounds=self.limits, method=method)
            if result.status in (0, 2):
                return np.inf if result.status else result.fun
        return self._conic(E)(costs)

    def _conic(self, E):
        pick, (lower, upper) = sparse.eye_array(E.shape[1], format="csr"), np.transpose(self.limits)
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        rows, values = [E, -pick[below], pick[above]], [self.values, -lower[below], upper[above]]
        cones = [clarabel.ZeroConeT(E.shape[0]), clarabel.NonnegativeConeT(len(below) + len(above))]
        for ball in self.balls:
            rows += [sparse.csr_array((1, E.shape[1])), pick[ball]]
            values += [[1], np.zeros(len(ball))]
            cones.append(clarabel.SecondOrderConeT(1 + len(ball)))
        A, b = sparse.csc_matrix(sparse.vstack(rows)), np.concatenate(values)
        settings = clarabel.DefaultSettings()
        settings.verbose = False

        def minimise(costs):
            solution = clarabel.DefaultSolver(
                sparse.csc_matrix(pick.shape), costs, A, b, cones, settings
            ).solve()
            if "PrimalInfeasible" in str(solution.status):
                return np.inf
            if "Solved" not in str(solution.status):
                raise RuntimeError(f"The oracle's solver ended with {solution.status}.")
            return solution.obj_val

        return minimise


def _lift(model, initial, measurements, inputs):
    """Return the program of all these rows, and the unknowns of each state."""
    program, identity = _Program(), np.eye(model.size)
    states = [program.point_of(initial)]
    for k, row in enumerate(measurements):
        if k:
            stage, moved = parts_of.stage_at(model, k - 1), program.free(model.size)
            push = (
                np.zeros(model.size)
                if inputs is None
                else parts_of.input_gain_at(model, k - 1) @ inputs[k - 1]
            )
            program.equate(-push, (stage.matrix, states[-1]), program.noise(stage), (-identity, moved))
            states.append(moved)
        if model.state_bounds is not None:
            allowed = program.point_of(model.state_bounds)
            program.equate(np.zeros(model.size), (identity, states[k]), (-identity, allowed))
        for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
            program.equate(
                row[columns],
                (parts_of.stage_at(sensor, k).matrix, states[k]),
                program.noise(parts_of.stage_at(sensor, k)),
            )
    return program, states


def exact_hull(model, initial, measurements, inputs=None, *, steps=None, smooth=False, directions=None):
    """Return the least and greatest value of each state that the data allow, for a model with no LFR.

    Each array has a row for each of `steps`, which defaults to all. A state is bounded from the rows up to
    its own or, with `smooth`, from all of them. The rows of `directions` take the place of the axes. Data
    that allow no state give ``lower = inf`` and ``upper = -inf``. The programs are not rescaled, so they
    are accurate to about 1e-7 for a model in units near one.
    """
    rows = np.reshape(np.asarray(measurements, dtype=float), (-1, model.outputs))
    inputs = None if inputs is None else np.reshape(inputs, (-1, model.input_size))
    steps = np.arange(len(rows)) if steps is None else np.arange(len(rows))[list(steps)]
    directions = np.eye(model.size) if directions is None else np.asarray(directions, dtype=float)
    lower, upper = np.empty((2, len(steps), len(directions)))
    for i, k in enumerate(steps):
        if i == 0 or not smooth:
            program, states = _lift(model, initial, rows if smooth else rows[: k + 1], inputs)
            minimise = program.minimiser()
        for j, direction in enumerate(directions):
            costs = np.zeros(len(program.limits))
            costs[states[k]] = direction
            lower[i, j], upper[i, j] = minimise(costs), -minimise(-costs)
    return lower, upper


def polygon_hull(measurements, *, model_error=True, bound="ellipsoid", corners=256):
    """Return the bounds, ``(steps, 2)`` each, of the tracking example's convex hull carried as a polygon.

    `bound` chooses the initial disc or square. Each disc becomes an inscribed polygon with so many
    `corners`, which by default errs on the narrow side by less than 1e-4 of its radius.
    """
    angles = 2 * np.pi * np.arange(corners) / corners
    disc = np.column_stack([np.cos(angles), np.sin(angles)])
    noise = disc @ square_root(4.5 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])).T
    periods, gains = ((0.8, 1.2), (0.999, 1.001)) if model_error else ((1,), (1,))
    polygon = 10 * (disc if bound == "ellipsoid" else np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]]))
    lower, upper = [], []
    for k, row in enumerate(np.asarray(measurements, dtype=float)):
        if k:
            moved = np.vstack([polygon @ np.array([[1, 0], [period, 1]]) for period in periods])
            polygon = _minkowski_sum(_convex(moved), _convex(noise))
        for value in row[~np.isnan(row)]:
            ends = [(value + error) / gain for error in (-3, 3) for gain in gains]
            polygon = _cut(_cut(polygon, 1, max(ends)), -1, -min(ends))
        lower.append(polygon.min(axis=0))
        upper.append(polygon.max(axis=0))
    return np.array(lower), np.array(upper)


def _convex(points):
    """Return the corners of the convex hull, anticlockwise."""
    return points[ConvexHull(points).vertices]


def _minkowski_sum(first, second):
    """Join the edges of both polygons in the order of their angles."""
    start, edges = 0, []
    for polygon in (first, second):
        edges.append(np.roll(polygon, -1, axis=0) - polygon)
        start = start + polygon[np.argmin(np.arctan2(edges[-1][:, 1], edges[-1][:, 0]))]
    joined = np.vstack(edges)
    return start + np.cumsum(joined[np.argsort(np.arctan2(joined[:, 1], joined[:, 0]))], axis=0)


def _cut(polygon, sign, limit):
    """Return the part of the polygon with ``sign · position ≤ limit``."""
    excess = sign * polygon[:, 0] - limit
    following, next_excess = np.roll(polygon, -1, axis=0), np.roll(excess, -1)
    crossing = (excess > 0) != (next_excess > 0)
    share = np.divide(excess, excess - next_excess, out=np.zeros_like(excess), where=crossing)
    points = np.stack([polygon, polygon + share[:, None] * (following - polygon)], axis=1)
    return points[np.column_stack([excess <= 0, crossing])]
