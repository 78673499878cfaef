"""`identify`: a linear model with bounds, from the first two thirds of a log, tested on the last third."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued import limits
from setvalued.arrays import Array, as_count, as_floats, require_finite
from setvalued.errors import ModelError
from setvalued.files.starting.draft import MARGIN, Draft, rounded_up, state_names
from setvalued.identification.plant import Plant, filled, least_error, memory
from setvalued.models import Model, Sensor
from setvalued.models.inputs import aligned
from setvalued.muting import muted
from setvalued.sets import Box

if TYPE_CHECKING:
    from setvalued.identification.noises import Noises

#: A fit needs this many readings for each number that it finds.
READINGS_PER_NUMBER = 5
#: Columns may act on each other in a model with at most this many states.
MOST_COUPLED = 9
#: They do so only if that is likelier, and lowers the forecast's deviation to this share.
COUPLING_GAIN = 0.7
#: The significant digits kept in the matrices.
DIGITS = 10


@dataclass(frozen=True, eq=False)
class Identification:
    """A fitted model. Its bounds came from a log, so they are provisional, and guarantee nothing.

    Attributes
    ----------
    model, initial
        As an estimator takes them, in the log's own units. Each column has `order` states in a row, and the
        first is the column's true value. A constant offset shows as the center of the model's `noise`.
    fitted_rows, tested_rows
        The rows that gave the model, and the rows after them, which it was tested on.
    margin
        The bounds are this many times the smallest that the fitted rows allow.
    needed
        The margin that the tested rows needed.
    passed
        Whether `needed` is at most `margin`. If not, the bounds were multiplied by `needed`, so that the log
        fits them, and no row is left to test them on.
    """

    model: Model
    initial: Box
    fitted_rows: int
    tested_rows: int
    margin: float
    needed: float

    @property
    def passed(self) -> bool:
        return self.needed <= self.margin


def identify(
    measurements: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    order: int = 2,
    margin: float = MARGIN,
    names: Sequence[str] | None = None,
) -> Identification:
    """Fit a linear model with bounded noise to the first two thirds of a log, and test it on the rest.

    Parameters
    ----------
    measurements
        ``(steps, columns)``, or ``(steps,)`` for one column, at evenly spaced times. NaN is a missing value.
    inputs
        ``(steps, m)`` or ``(steps − 1, m)``. A row's input acts until the next row.
    order
        How many states each column gets.
    margin
        The factor, at least 1, between the smallest bounds that the fitted rows allow and the model's.
    names
        One for each column, to name its states and its sensor. The default is a DataFrame's own, or y1, y2...

    Examples
    --------
    >>> import numpy as np, setvalued as sv
    >>> oven = sv.Model(0.9, [sv.Sensor(1, noise=sv.Box(-0.1, 0.1))], input_gain=0.5)
    >>> power = np.repeat([0.0, 4, 1, 3, 0, 2], 30)
    >>> _, readings = sv.simulate(oven, [0], steps=180, inputs=power)
    >>> fit = sv.identify(readings, power, order=1)
    >>> fit.model.transition.round(2).tolist(), fit.model.input_gain.round(2).tolist(), fit.passed
    ([[0.9]], [[0.5]], True)
    """
    y = _table(measurements, "measurements")
    u = np.zeros((len(y), 0)) if inputs is None else _table(aligned(inputs, measurements), "inputs")
    if names is None:
        labels = [label for label in getattr(measurements, "columns", ()) if isinstance(label, str)]
        names = labels if len(labels) == y.shape[1] else [f"y{j + 1}" for j in range(y.shape[1])]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != y.shape[1] or not all(isinstance(name, str) for name in names):
        raise ModelError(f"names is {names!r}. Give one text for each of the {y.shape[1]} columns.")
    return fit_log(y, u, order, margin, names, [f"input {i + 1}" for i in range(u.shape[1])])[0]


def fit_log(
    y: Array, u: Array, order: int, margin: float, names: Sequence[str], input_names: Sequence[str]
) -> tuple[Identification, Draft]:
    """Do the work of `identify`. The draft has the model's numbers as a model file should state them."""
    order, fitted = as_count(order, "order", 1), 2 * len(y) // 3
    if isinstance(margin, bool) or not isinstance(margin, Real) or not 1 <= margin <= 1e6:
        raise ModelError(f"margin is {margin!r}. Give a factor from 1 to a million, such as {MARGIN}.")
    if len(u) not in (len(y), len(y) - 1):
        raise ModelError(f"inputs has {len(u)} rows, but must have {len(y) - 1} or {len(y)}.")
    u = require_finite(u[: len(y) - 1], "inputs")
    u = np.vstack([u, u[-1:]])
    _require_informative(y[:fitted], u[: max(fitted - 1, 0)], order, names, input_names)
    _require_testable(y[fitted:], order, names)
    suffixes = ["", *(f"_change{i if i > 1 else ''}" for i in range(1, order))]
    states = state_names(names, suffixes)
    if len(y) > (most := limits.MAX_CHECKED_VALUES // (len(states) + len(names))):
        raise ModelError(f"The log is past the limit of {most:,} rows for this fit. Use a part of it.")
    with muted(RuntimeWarning), np.errstate(all="ignore"):  # A trial plant may overflow.
        plant, radii, floors = _fit(y[:fitted], u[:fitted], order)

    def draft(radii: Array) -> Draft:
        x, n = plant.follow(y[:fitted], u[:fitted]), len(states)
        errors = np.array([rounded_up(radius, 3) for radius in radii])
        center, spread = np.zeros(n), np.abs(x).max(axis=0)
        center[::order], spread[::order] = filled(y[:fitted])[0], np.ptp(x[:, ::order], axis=0)
        reach = [rounded_up(2 * value, 2) for value in spread + errors[n:].repeat(order)]
        matrices = plant.transition, plant.input_gain, None
        return Draft(states, order, center, np.array(reach), *matrices, plant.drift, errors[:n], errors[n:])

    first = draft(radii)
    radii = np.append(first.moves, first.errors)
    smallest = max(_scale(first, y[:fitted], u[:fitted]), (floors / radii).max())
    needed = _scale(first, y, u) / smallest
    # Bounds that the log only touches would leave sets without volume.
    final = draft(radii * smallest * margin * (1.001 if needed <= margin else needed))
    return Identification(*_model(final), fitted, len(y) - fitted, float(margin), float(needed)), final


def _table(value: Any, name: str) -> Array:
    table = as_floats(value, name)
    if table.ndim not in (1, 2) or (name == "measurements" and not table.size):
        raise ModelError(f"{name} has shape {table.shape}, but must have shape (steps, columns).")
    if (np.abs(table) > 1e150).any():
        raise ModelError(f"{name} has huge or infinite values. Mark missing ones with NaN.")
    return table[:, None] if table.ndim == 1 else table


def _require_informative(y: Array, u: Array, order: int, names: Sequence[str], inputs: Sequence[str]) -> None:
    if order > limits.MAX_FITTED_ORDER or order * len(names) > limits.MAX_FITTED_STATES:
        raise ModelError(
            f"A fit is limited to order {limits.MAX_FITTED_ORDER} and to {limits.MAX_FITTED_STATES} states, "
            f"not order {order} and {order * len(names):,}. Use a lower order or fewer columns."
        )
    fewest = READINGS_PER_NUMBER * (order * (1 + len(inputs)) + 3)
    for name, values in zip(names, y.T, strict=True):
        if (count := np.count_nonzero(~np.isnan(values))) < fewest:
            raise ModelError(
                f"A fit of order {order} needs {fewest} readings in the first two thirds of the rows, but "
                f"{name!r} has {count}. Use a longer log, a lower order or fewer inputs."
            )
    for name, values in zip([*names, *inputs], [*y.T, *u.T], strict=True):
        if not np.nanmax(values) - np.nanmin(values) > 1e-150:
            raise ModelError(
                f"{name!r} never changes in the first two thirds of the rows, so a fit can learn nothing "
                "about it. Leave it out, or use a log in which it changes earlier."
            )


def _require_testable(y: Array, order: int, names: Sequence[str]) -> None:
    """After a gap, a column's first `order` readings only find its states again, and test nothing."""
    fewest = order + READINGS_PER_NUMBER
    for name, count in zip(names, np.count_nonzero(~np.isnan(y), axis=0), strict=True):
        if count < fewest:
            raise ModelError(
                f"The test of a fit of order {order} needs {fewest} readings in the last third of the rows, "
                f"but {name!r} has {count}. Cut the log where its readings end, or leave that column out."
            )


def _fit(y: Array, u: Array, order: int) -> tuple[Plant, Array, Array]:
    """Return the best plant in the log's units, the proportions of its bounds, and floors under those."""
    from scipy.linalg import block_diag

    from setvalued.identification.noises import Noises

    (y_mean, y_size), (u_mean, u_size) = ((np.nanmean(v, axis=0), np.nanstd(v, axis=0)) for v in (y, u))
    z, w, columns = (y - y_mean) / y_size, (u - u_mean) / u_size, y.shape[1]
    n, parts = columns * order, [_likeliest(z[:, [j]], w, order) for j in range(columns)]
    readings = (~np.isnan(y)).sum(axis=0).min()
    if 1 < columns <= MOST_COUPLED // order and readings >= 2 * READINGS_PER_NUMBER * (
        n + order * u.shape[1]
    ):
        coupled = _likeliest(z, w, order)
        # The columns' misfits add up only if they were found on the same rows.
        apart = sum(Noises(part.plant, z[:, [j]], w, n).misfit for j, part in enumerate(parts))
        if coupled.misfit < apart and _log_width([coupled]) < _log_width(parts) + math.log(COUPLING_GAIN):
            parts = [coupled]
    errors = np.array([least_error(column) for column in y.T]) / y_size
    kinds, first = np.zeros((2, n + columns)), 0
    for part in parts:
        own = np.arange(first, first + len(part.plant.transition) // order)
        places, first = np.append(own[0] * order + np.arange(len(own) * order), n + own), own[-1] + 1
        floors = _floors(part, errors[own], memory(n), None)
        radii = part.radii(floors)
        kinds[:, places] = np.maximum(radii, _floors(part, errors[own], memory(n), radii)), floors

    unit, origin = y_size.repeat(order), np.kron(y_mean, np.eye(order)[0])
    A = _short(block_diag(*(part.plant.transition for part in parts)) * unit[:, None] / unit)
    B = _short(np.vstack([part.plant.input_gain for part in parts]) * unit[:, None] / u_size)
    drift = (
        np.concatenate([part.plant.drift for part in parts]) * unit + (np.eye(n) - A) @ origin - B @ u_mean
    )
    radii, floors = kinds * np.append(unit, y_size)
    return Plant(order, A, B, drift), radii, floors


def _likeliest(y: Array, u: Array, order: int) -> Noises:
    """Choose among plants of this order and lower ones, so that a needless state does no harm."""
    from setvalued.identification.noises import Noises
    from setvalued.identification.shooting import candidates

    lower = [_likeliest(y, u, order - 1).plant.padded()] if order > 1 else []
    plants = [*lower, *candidates(y, u, order)]
    return min((Noises(plant, y, u) for plant in plants), key=lambda noises: noises.misfit)


def _log_width(parts: list[Noises]) -> float:
    return float(np.log(np.concatenate([part.reach() @ part.deviations for part in parts])).mean())


def _floors(part: Noises, errors: Array, rows: int, radii: Array | None) -> Array:
    """Return least bounds. The plant's noise must outgrow the sensor's within so many rows."""
    order, columns = part.plant.order, np.arange(len(errors))
    floors, last = np.zeros(len(part.deviations)), columns * order + order - 1
    floors[-len(errors) :] = errors
    if radii is not None:
        errors = radii[-len(errors) :]
    growth = np.abs(part.plant.responses(rows)).sum(axis=0)[columns, last]
    floors[last] = errors / np.maximum(growth, rows)
    return floors


def _short(matrix: Array) -> Array:
    return np.array([float(f"{entry:.{DIGITS}g}") + 0.0 for entry in matrix.flat]).reshape(matrix.shape)


def _model(draft: Draft) -> tuple[Model, Box]:
    rows = zip(draft.observation, draft.errors, draft.sensor_names, strict=True)
    sensors = [Sensor(row, noise=Box(-error, error), name=name) for row, error, name in rows]
    noise, gain = Box.around(draft.drift, draft.moves), draft.input_gain if draft.input_gain.size else None
    model = Model(draft.matrix, sensors, noise=noise, input_gain=gain, states=draft.states)
    return model, Box.around(draft.center, draft.radius)


def _scale(draft: Draft, y: Array, u: Array) -> float:
    """Return a factor on all the noise bounds at which a trajectory fits the rows, and near the least."""
    from setvalued.diagnosis.history import build_history
    from setvalued.diagnosis.program import solve_scale

    model, initial = _model(draft)
    history = build_history(model, initial, y, u[:-1], None, True, model.sensor_names)
    scale = solve_scale(history, model.size).ceiling
    if not math.isfinite(scale):
        raise ModelError(
            "No bounds could be confirmed for the fitted model. Lower the order, or cut the log to a part in "
            "which the system behaves alike throughout."
        )
    return float(scale)
