"""A seeded simulator for any model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_count, as_matrix, show
from setvalued.errors import ModelError
from setvalued.limits import MAX_VERTEX_DIMENSION
from setvalued.models.blocks import ScalarBlock, spans
from setvalued.models.continuous import durations_of
from setvalued.models.discretization import discretize
from setvalued.models.expressions.graph import Graph
from setvalued.models.inputs import input_rows, own_inputs, state_row
from setvalued.models.lfr import LFR
from setvalued.models.model import BaseModel, input_gain_at, linear_part
from setvalued.models.ode import integrated
from setvalued.models.stage import Stage, require_set
from setvalued.sets import AnySet, Box, Polytope, Set, Zonotope
from setvalued.sets.hull import stated

#: One of `NOISE_KINDS`, or a function that draws a series in units of the noise's set.
Noise: TypeAlias = str | Callable[[np.random.Generator, tuple[int, int]], ArrayLike]

NOISE_KINDS = ("uniform", "boundary", "bias", "gaussian")
#: Gaussian noise has each bound at this many standard deviations.
GAUSSIAN_SIGMAS = 3.0
#: The noise of a continuous model changes this many times between two rows.
PIECES = 4
#: Draws on a boundary stay inside it by this factor. Rounded readings would otherwise break their bounds in
#: the last place, and a proof refuses data that conflict.
EDGE = 1 - 2.0**-40
#: A step that leaves `state_bounds` is drawn again, at most this often.
REDRAWS = 200


class Simulation(NamedTuple):
    """The true `states`, ``(steps, n)``, and the `measurements`, ``(steps, m)``."""

    states: Array
    measurements: Array


def simulate(
    model: BaseModel,
    initial: AnySet | ArrayLike,
    steps: int,
    *,
    inputs: ArrayLike | None = None,
    times: Any = None,
    noise: Noise | Mapping[str, Noise] = "uniform",
    model_error: bool = True,
    seed: int | np.random.SeedSequence | np.random.Generator | None = 0,
) -> Simulation:
    """Simulate `steps` rows, starting at a point or at a random point of a set.

    A reading that has a period is brought within half a period of zero. No outlier is drawn. A sensor
    with a delay has no reading in its first rows.

    Parameters
    ----------
    model
        A model with ``n`` states.
    initial
        The first state, ``(n,)`` in the states' units, or a set to draw it from.
    steps
        The number of rows.
    inputs
        ``(steps, p)`` or ``(steps − 1, p)``, in the inputs' units, if the model has any. Row k acts from k to
        k + 1.
    times
        ``(steps,)``: a stamp for each row. It is a date, ISO 8601 text, or a number in the model's
        `time_unit`.
    noise
        How the noises and each Δ are drawn. "uniform": inside their bounds. "boundary": on them, at any
        corners. "bias": at one point of the boundary, held for the whole run. "gaussian": normal noise with
        each bound at three standard deviations, which therefore breaks the bounds now and then; Δ and the
        start are then uniform. A function ``(generator, (rows, d))`` returns the whole series of one noise of
        dimension d, in units of its set: ±1 is a box's side, and length 1 an ellipsoid's edge. A mapping
        gives "process", "sensors" or a sensor's name its own, and leaves the rest uniform.
    model_error
        With False, every Δ is zero.
    seed
        Anything that `numpy.random.default_rng` takes.

    Examples
    --------
    >>> import setvalued as sv
    >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
    >>> truth, readings = sv.simulate(tank, [5.0], steps=50, noise="bias")
    >>> truth.shape, abs(readings - truth).min().round(6).item()
    ((50, 1), 1.0)
    """
    steps = as_count(steps, "steps")
    controls = input_rows(model, inputs, max(steps - 1, 0))
    durations = durations_of(model, times, steps)
    own = own_inputs(model, inputs, np.zeros((steps, model.outputs))) if model.input_readers else None
    source = _Source(np.random.default_rng(seed), noise if isinstance(noise, str) else "uniform", model_error)
    for owner, kind in noises_by_owner(model, noise).items():
        pieced = owner == "dynamics" and model.has_rates
        source.hand_over(owner, kind, steps * (PIECES if pieced else 1))
    states, measurements = np.empty((steps, model.size)), np.empty((steps, model.outputs))

    def draw(k: int) -> Array:
        if k == 0 and isinstance(initial, AnySet):
            return source.point(require_set(initial, "initial", model.size), "start", bounded=True)
        if k == 0:
            return state_row(model.states, initial, "initial")
        stage, B, u = linear_part(model, k - 1), input_gain_at(model, k - 1), controls[k - 1]
        if model.flows and durations is not None:
            x = states[k - 1]
            for _ in range(PIECES):
                x = integrated(source.rates(model.graph, stage, B, u), x, durations[k - 1] / PIECES, 1e-13)
            return _defined(list(x), "the differential equation", k)
        if model.graph is not None:
            gap = None if durations is None else durations[k - 1]
            return _defined(
                model.graph.evaluate(states[k - 1], u, source.noise(stage, "dynamics"), gap), "transition", k
            )
        if durations is None:
            return source.output(stage, states[k - 1], source.noise(stage, "dynamics"), "dynamics") + B @ u
        held = discretize(
            Stage(stage.matrix, B[:, :0], ()), np.hstack([B, stage.noise_gain]), durations[k - 1] / PIECES
        )
        x = states[k - 1]
        for _ in range(PIECES):
            x = held.stage.matrix @ x + held.input_gain @ np.concatenate([u, source.noise(stage, "dynamics")])
        return x

    for k in range(steps):
        for _ in range(REDRAWS):
            states[k] = draw(k)
            if model.state_bounds is None or model.state_bounds.contains(states[k]):
                break
            source.forget("dynamics", "start")
        else:
            raise ModelError(f"No draw kept step {k} inside state_bounds. Change the inputs or the start.")
        for sensor, name, columns in zip(model.sensors, model.sensor_names, model.sensor_slices, strict=True):
            if (seen := k - sensor.delay) < 0:
                measurements[k, columns] = np.nan
                continue
            stage, u = linear_part(sensor, k), () if own is None else own[seen]
            w = source.noise(stage, columns.start)
            y = source.output(stage, states[seen], w, columns.start)
            if sensor.input_gain is not None:
                y += input_gain_at(sensor, k) @ u
            if sensor.graph is not None:
                y += _defined(sensor.graph.evaluate(states[seen], u, w), f"sensor {name!r}", k)
            if sensor.period is not None:
                y -= sensor.period * np.round(y / np.where(sensor.period > 0, sensor.period, np.inf))
            measurements[k, columns] = y
    return Simulation(states, measurements)


def noises_by_owner(model: BaseModel, noise: Any) -> dict[Any, Noise]:
    """Check `noise`. Return what the dynamics, and the sensor at each first column, have of their own."""
    given = dict(noise) if isinstance(noise, Mapping) else dict.fromkeys(["process", "sensors"], noise)
    places = ["process", "sensors", *model.sensor_names]
    for place, kind in given.items():
        if place not in places:
            raise ModelError(f"noise has the key {place!r}. Choose from {', '.join(places)}.")
        if not callable(kind) and not (isinstance(kind, str) and kind in NOISE_KINDS):
            raise ModelError(f"noise is {kind!r}. Choose from {', '.join(NOISE_KINDS)}, or give a function.")
    owners: dict[Any, Any] = {"dynamics": given.get("process")}
    for name, columns in zip(model.sensor_names, model.sensor_slices, strict=True):
        owners[columns.start] = given.get(name, given.get("sensors"))
    return {} if isinstance(noise, str) else {owner: kind for owner, kind in owners.items() if kind}


def _defined(values: list[Any], role: str, step: int) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(
            f"At step {step}, {role} gives {show(np.array(values))}: the state has left its domain, or has "
            "overflowed, or the motion is too stiff. Change the start, the inputs or the noise."
        )
    return np.array(values)


def _output(stage: Stage, v: Array, delta: Array | None, x: Array) -> Array:
    result, lfr = stage.matrix @ x + stage.noise_gain @ v, stage.uncertainty
    if lfr is not None and delta is not None:
        q = lfr.right @ x + (0 if lfr.right_noise is None else lfr.right_noise @ v)
        if lfr.feedthrough.any():
            q[:] = np.linalg.solve(np.eye(len(q)) - lfr.feedthrough @ delta, q)
        result += lfr.left @ (delta @ q)
    return result


class _Source:
    """Draws noise and model error. `owner` tells apart the draws that a bias must hold."""

    def __init__(self, generator: np.random.Generator, kind: str, model_error: bool) -> None:
        self._generator, self._kind, self._model_error = generator, kind, model_error
        self._on_boundary = kind in ("boundary", "bias")
        self._held: dict[tuple[Any, ...], Array] = {}
        self._factors: dict[Any, tuple[Set, Array]] = {}
        self._others: dict[Any, _Source] = {}
        self._series: dict[Any, tuple[Any, int, list[Array]]] = {}

    def hand_over(self, owner: Any, kind: Noise, rows: int) -> None:
        """Draw one owner's noise in another way. A function is asked for so many `rows` at a time."""
        if isinstance(kind, str):
            self._others[owner] = _Source(self._generator, kind, False)
        else:
            self._series[owner] = kind, rows, []

    def _next(self, owner: Any, size: int) -> Array:
        function, rows, left = self._series[owner]
        if not left or len(left[-1]) != size:
            series = function(self._generator, (rows, size))
            left[:] = as_matrix(series, "The result of noise", rows, size, vector="column")[::-1]
        return left.pop()

    def forget(self, *owners: Any) -> None:
        for other in self._others.values():
            other.forget(*owners)
        self._held = {key: value for key, value in self._held.items() if key[0] not in owners}

    def output(self, stage: Stage, x: Array, v: Array, owner: Any) -> Array:
        return _output(stage, v, self._delta(stage.uncertainty, owner), x)

    def rates(self, graph: Graph | None, stage: Stage, B: Array, u: Array) -> Callable[[Array], Any]:
        """Return the rates of a differential equation, with one draw of its noise and of its Δ."""
        v, delta = self.noise(stage, "dynamics"), self._delta(stage.uncertainty, "dynamics")
        return lambda x: graph.evaluate(x, u, v) if graph else _output(stage, v, delta, x) + B @ u

    def noise(self, stage: Stage, owner: Any) -> Array:
        return self.point(stage.noises[0], owner, bounded=False) if stage.noises else np.zeros(0)

    def point(self, region: Set, owner: Any, *, bounded: bool) -> Array:
        if owner in self._others:
            return self._others[owner].point(region, owner, bounded=bounded)
        if isinstance(stated(region), Polytope):
            return self._in_polytope(stated(region), owner, bounded)
        zonotope = stated(region) if isinstance(stated(region), Zonotope) else None
        if self._factors.get(owner, (None,))[0] is not region:
            factor = np.diag(region.radius) if isinstance(region, Box) else region.factor
            factor = zonotope.generators if zonotope else factor
            self._factors[owner] = region, factor[:, factor.any(axis=0)]
        factor = self._factors[owner][1]
        size = factor.shape[1]
        if owner in self._series and size:
            return region.center + factor @ self._next(owner, size)
        if self._kind == "gaussian" and not bounded:
            return region.center + factor @ self._generator.standard_normal(size) / GAUSSIAN_SIGMAS
        if zonotope and self._on_boundary:  # the vertex that lies farthest in some direction
            aim = self._normal((owner, size), len(factor)) / (region.radius + 1e-300)
            return zonotope.center + factor @ np.sign(aim @ factor) * EDGE  # type: ignore[no-any-return]
        if isinstance(region, Box):
            point = region.center + factor @ self._cube((owner, size), size)
            return np.minimum(np.maximum(point, region.lower), region.upper)
        direction = self._normal((owner, size), size)
        return region.center + factor @ direction * self._length(size) / (np.linalg.norm(direction) or 1)

    def _in_polytope(self, polytope: Polytope, owner: Any, bounded: bool) -> Array:
        """Uniform draws are by hit-and-run (Smith, 1984). A series' cube is stretched along rays to fit."""
        center, edges, faces = polytope.inside
        if not (size := edges.shape[1]):
            return center
        if owner in self._series or (self._kind == "gaussian" and not bounded):
            given = owner in self._series
            z = self._next(owner, size) if given else self._generator.standard_normal(size) / GAUSSIAN_SIGMAS
            return center + edges @ z * (np.abs(z).max() / ((faces @ z).max() or 1))  # type: ignore[no-any-return]
        if self._on_boundary:
            z = self._normal((owner, size), size)
            if polytope.dimension <= MAX_VERTEX_DIMENSION:
                z = polytope.corners[np.argmax(polytope.corners @ z)]
            return center + edges @ z * (EDGE / (faces @ z).max())  # type: ignore[no-any-return]
        z = np.zeros(size)
        for way in self._generator.standard_normal((6 * size, size)):
            rates = faces @ way / (1 - faces @ z)
            z += way * self._generator.uniform(1 / rates.min(), 1 / rates.max())
        return center + edges @ z

    def _delta(self, lfr: LFR | None, owner: Any) -> Array | None:
        if lfr is None or not self._model_error:
            return None
        delta = np.zeros(lfr.feedthrough.shape[::-1])
        for block, p, q in spans(lfr.blocks):
            key = (owner, p.start, block)
            if isinstance(block, ScalarBlock) or block.rows == block.cols == 1:
                delta[p, q] = self._cube(key, 1) * np.eye(block.rows)
            else:
                U, _, Vt = np.linalg.svd(self._normal(key, block.rows, block.cols), full_matrices=False)
                delta[p, q] = U * self._length(1) @ Vt
        return delta

    def _cube(self, key: tuple[Any, ...], size: int) -> Array:
        return (
            EDGE * np.sign(self._normal(key, size))
            if self._on_boundary
            else self._generator.uniform(-1, 1, size)
        )

    def _length(self, size: int) -> float:
        return EDGE if self._on_boundary else self._generator.random() ** (1 / max(size, 1))

    def _normal(self, key: tuple[Any, ...], *shape: int) -> Array:
        fresh = self._generator.standard_normal(shape)
        return self._held.setdefault(key, fresh) if self._kind == "bias" else fresh


def draws(region: Set, kind: str, count: int) -> Array:
    """Return some points of a set, always the same."""
    source = _Source(np.random.default_rng(0), kind, False)
    return np.array([source.point(region, None, bounded=True) for _ in range(count)])
