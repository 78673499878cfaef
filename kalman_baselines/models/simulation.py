"""Seeded draws from every kind of model.

The simulator draws the matrices themselves, and not the white noises that the filters put in their place.
Noises and matrices given only by their moments are Gaussian.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, probabilities, read_only, whole
from kalman_baselines.core.roots import apply
from kalman_baselines.errors import ModelError, UnsupportedModelError
from kalman_baselines.models.checks import ModeChain, input_before, read_inputs, require_usable
from kalman_baselines.models.lags import Lags, NoiseLags, dense_root
from kalman_baselines.models.maps import Maps
from kalman_baselines.models.model import Model, clutter, noise_root_at, source_of
from kalman_baselines.models.nonlinear import NonlinearModel, drives_of, read_controls, read_gaps
from kalman_baselines.models.random_matrices import Driver, Law
from kalman_baselines.models.results import Gaussian, overflow_checked, require_finite, to_belief


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """True `states` `(steps, n)` and their `measurements` `(steps, m)`, with the runs in front for a batch.

    Where they were drawn, `present` says which sensors carried the signal, and `modes` gives each row's mode.
    """

    states: Array
    measurements: Array
    present: Array | None = None
    modes: Array | None = None

    def __repr__(self) -> str:
        return f"Simulation(states={self.states.shape}, measurements={self.measurements.shape})"


@overflow_checked
def simulate(
    model: Model | NonlinearModel,
    prior: Gaussian,
    steps: int,
    inputs: Any = None,
    *,
    times: Any = None,
    runs: int | None = None,
    seed: Any = None,
    present: Any = None,
    process_lags: Lags = None,
    sensor_lags: Lags = None,
    cross_lags: Lags = None,
) -> Simulation:
    """Draw one run of a model, or a batch of `runs`. For a continuous model, pass `sample(model, dt)`.

    Parameters
    ----------
    model
        A `Model` or a `NonlinearModel`, with `n` states and `m` outputs.
        `present` and the lags need a `Model`.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    steps
        The number of rows.
    inputs
        `(steps, p)` or `(runs, steps, p)`, in the inputs' units, if the model has any. Row `k` acts from `k`
        to `k + 1`.
    times
        `(steps,)`, dates or numbers in the model's `time_unit`, if it has one.
    runs
        The number of runs in a batch, or None for one run without that axis.
    seed
        Anything that `numpy.random.default_rng` takes.
    present
        `(sensors,)`: the probability that each sensor carries the signal, drawn once per run.
    process_lags
        `{d: E[v_{k+d} v_k']}` for `d ≥ 1`, each `(q, q)`, as for `CorrelatedNoiseFilter`.
    sensor_lags
        `{d: E[w_{k+d} w_k']}` for `d ≥ 1`, each `(m, m)`.
    cross_lags
        `{d: E[v_{k+d} w_k']}` for `d` of either sign, each `(q, m)`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> truth = kb.simulate(model, prior, steps=50, runs=3, seed=0)
    >>> truth.states.shape, truth.measurements.shape
    ((3, 50, 1), (3, 50, 2))
    """
    if isinstance(model, NonlinearModel):
        if any(option is not None for option in (present, process_lags, sensor_lags, cross_lags)):
            raise UnsupportedModelError("present and the lags need a linear Model. Drop them.")
        return _simulate_nonlinear(model, prior, steps, inputs, times, runs, seed)
    if times is not None:
        raise ModelError("times is for a NonlinearModel with a time_unit. Drop it.")
    require_usable(model, "simulate", ("moving_average", "randomness", "process_correlation"))
    rng, steps, batch, drive, x = _begin(model, prior, steps, inputs, runs, seed)
    lags, q = NoiseLags(model, process_lags, sensor_lags, cross_lags), model.noise_size
    carrying = None
    if present is not None:
        chances = probabilities(present, "present", len(model.sensors), total=False)
        carrying = read_only(rng.random((*batch, len(chances))) < chances)
    colored = _colored(rng, lags, steps, batch) if lags.given else None
    states = np.empty((*batch, steps, model.state_size))
    outputs = np.empty((*batch, steps, model.output_size))
    draws = _Draws(rng, batch)
    for step in range(steps):
        laws, root = model.reading_at(step).laws, noise_root_at(model, step)
        white = rng.standard_normal((*batch, root.shape[1]))
        y = apply(root[: model.output_size], white) if colored is None else colored[..., step, q:].copy()
        for i, (law, rows) in enumerate(zip(laws, model.sensor_slices, strict=True)):
            y[..., rows] += apply(draws.matrix(law, i), x) * (
                1 if carrying is None else carrying[..., i, None]
            )
        for switch, outcome, extra in clutter(laws, model.sensor_slices, step):
            y += (draws.now[switch] == outcome)[..., None] * apply(
                extra, rng.standard_normal((*batch, extra.shape[1]))
            )
        require_finite(x, np.zeros((1, 1)), step)
        states[..., step, :], outputs[..., step, :] = x, y
        if step < steps - 1:
            motion, push = model.motion_at(step), input_before(drive, step + 1)
            x = apply(draws.matrix(motion.law, "transition"), x)
            if colored is not None:
                x += apply(model.noise_gain_at(step), colored[..., step + 1, :q])
            elif motion.shared.size:
                x += apply(motion.shared, white)
            else:
                x += apply(motion.root, rng.standard_normal((*batch, q)))
            if push is not None and motion.input_gain is not None:
                x += apply(motion.input_gain, push)
            draws.before, draws.now = draws.now, {}
    return Simulation(read_only(states), outputs, carrying)


@overflow_checked
def simulate_switching(
    models: Sequence[Model],
    prior: Gaussian,
    transition_probabilities: Any,
    initial_probabilities: Any,
    steps: int,
    inputs: Any = None,
    *,
    runs: int | None = None,
    seed: Any = None,
) -> Simulation:
    """Draw one run, or a batch, from the system that `IMMFilter` assumes.

    Parameters
    ----------
    models
        One `Model` for each mode, all with the same `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    transition_probabilities
        `(modes, modes)`. Entry `[i, j]` is the probability of mode `j` at `k + 1` given mode `i` at `k`.
    initial_probabilities
        `(modes,)`, of the mode at row 0.
    steps
        The number of rows.
    inputs
        `(steps, p)` or `(runs, steps, p)`, in the inputs' units, if the model has any. Row `k` acts from `k`
        to `k + 1`.
    runs
        The number of runs in a batch, or None for one run without that axis.
    seed
        Anything that `numpy.random.default_rng` takes.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> models = [kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=q) for q in (0.01, 100.0)]
    >>> prior, chain = kb.Gaussian(0.0, 1.0), [[0.9, 0.1], [0.1, 0.9]]
    >>> kb.simulate_switching(models, prior, chain, [0.5, 0.5], steps=20, seed=0).modes.shape
    (20,)
    """
    chain = ModeChain(models, transition_probabilities, initial_probabilities)
    first = chain.models[0]
    rng, steps, batch, drive, x = _begin(first, prior, steps, inputs, runs, seed)
    states = np.empty((*batch, steps, first.state_size))
    outputs = np.empty((*batch, steps, first.output_size))
    modes = np.empty((*batch, steps), dtype=np.int64)
    for step in range(steps):
        modes[..., step] = _choose(
            rng, chain.jumps(step - 1)[modes[..., step - 1]] if step else chain.initial, batch
        )
        for mode, model in enumerate(chain.models):
            moved, reading, push = x, model.reading_at(step), input_before(drive, step)
            if step:
                motion = model.motion_at(step - 1)
                moved = apply(motion.matrix, states[..., step - 1, :]) + _noise(rng, motion.root, batch)
                if push is not None and motion.input_gain is not None:
                    moved += apply(motion.input_gain, push)
            active = modes[..., step, None] == mode
            np.copyto(states[..., step, :], moved, where=active)
            np.copyto(
                outputs[..., step, :],
                apply(reading.matrix, moved) + _noise(rng, reading.root, batch),
                where=active,
            )
        require_finite(states[..., step, :], np.zeros((1, 1)), step)
    return Simulation(read_only(states), outputs, modes=read_only(modes))


def _simulate_nonlinear(
    model: NonlinearModel, prior: Gaussian, steps: int, inputs: Any, times: Any, runs: int | None, seed: Any
) -> Simulation:
    """Runs that share their inputs move together, one in each column."""
    rng, steps = np.random.default_rng(seed), whole(steps, "steps", 1)
    batch = () if runs is None else (whole(runs, "runs", 1),)
    mean, root = to_belief(prior, len(prior.mean) if isinstance(prior, Gaussian) else 0)
    maps, every = Maps(model, len(mean)), np.zeros(model.output_size)
    controls = read_controls(inputs, model.input_size, steps, batch)
    groups = drives_of(controls, read_gaps(times, model.time_unit, steps))
    shape = (len(groups), (runs or 1) // len(groups), steps)
    states, outputs = np.empty((*shape, len(mean))), np.empty((*shape, model.output_size))
    for group, drives in enumerate(groups):
        x = mean + _noise(rng, root, shape[1:2])
        for step, drive in enumerate(drives):
            if step:
                motion = maps.motion(step - 1, drive)
                moved = motion.function(np.hstack([x, _noise(rng, motion.root, shape[1:2])]).T)
                x = motion.require_finite(moved, "a drawn state").T
            reading = maps.reading(step, every, drive)
            y = reading.require_finite(reading.function(x.T), "a drawn state").T
            states[group, :, step], outputs[group, :, step] = x, y + _noise(rng, reading.root, shape[1:2])
    return Simulation(read_only(states.reshape(*batch, steps, -1)), outputs.reshape(*batch, steps, -1))


def _begin(
    model: Model, prior: Gaussian, steps: int, inputs: Any, runs: int | None, seed: Any
) -> tuple[np.random.Generator, int, tuple[int, ...], Array | None, Array]:
    rng, steps = np.random.default_rng(seed), whole(steps, "steps", 1)
    batch = () if runs is None else (whole(runs, "runs", 1),)
    mean, root = to_belief(prior, model.state_size)
    return rng, steps, batch, read_inputs(model, inputs, steps, batch), mean + _noise(rng, root, batch)


def _noise(rng: np.random.Generator, root: Array, batch: tuple[int, ...]) -> Array:
    return apply(root, rng.standard_normal((*batch, root.shape[1])))


def _choose(rng: np.random.Generator, chances: Array, batch: tuple[int, ...]) -> Any:
    return (rng.random((*batch, 1)) >= np.cumsum(chances, axis=-1)[..., :-1]).sum(axis=-1)


def _colored(rng: np.random.Generator, lags: NoiseLags, steps: int, batch: tuple[int, ...]) -> Array:
    """Draw all `[v_{k−1}; w_k]` at once, in linear time unless their covariance is singular."""
    from scipy.linalg import cholesky_banded

    band = lags.band(steps)
    white, padded = rng.standard_normal((*batch, band.shape[1])), band.copy()
    padded[0, band[0] == 0] = 1
    try:
        root = cholesky_banded(padded, lower=True) * (band[0] > 0)
    except np.linalg.LinAlgError:
        return apply(dense_root(band), white).reshape(*batch, steps, -1)
    noises = np.zeros_like(white)
    for offset, diagonal in enumerate(root):
        noises[..., offset:] += (diagonal * white)[..., : len(diagonal) - offset]
    return noises.reshape(*batch, steps, -1)


class _Draws:
    """The values of the random sources at this step and the last, drawn when first needed."""

    def __init__(self, rng: np.random.Generator, batch: tuple[int, ...]) -> None:
        self._rng, self._batch = rng, batch
        self.now: dict[object, Any] = {}
        self.before: dict[object, Any] = {}

    def matrix(self, law: Law, place: object) -> Array:
        if law.spread is None:
            return law.mean
        source = source_of(law, place)
        if source not in self.now:
            self.now[source] = self._draw(law, len(law.spread))
        if law.outcomes is not None:
            return law.outcomes[self.now[source]]
        drawn = law.mean + np.tensordot(self.now[source], law.spread, 1)
        if isinstance(source, Driver) and law.previous is not None:
            if source not in self.before:
                self.before[source] = self._draw(law, 1)
            drawn += np.sqrt(source.variance) * self.before[source][..., None] * law.previous
        return drawn

    def _draw(self, law: Law, terms: int) -> Any:
        if law.chances is not None:
            return _choose(self._rng, law.chances, self._batch)
        driver = law.source
        if not isinstance(driver, Driver) or (driver.fourth is None and not driver.third):
            return self._rng.standard_normal((*self._batch, terms))
        # The nodes and weights of a Gauss rule are a law on three points with the given moments.
        second, third, fourth = driver.moments
        skew = third / second**1.5
        link = np.sqrt(max(fourth / second**2 - 1 - skew**2, 0))
        nodes, vectors = np.linalg.eigh([[0, 1, 0], [1, skew, link], [0, link, 0]])
        return nodes[_choose(self._rng, vectors[0] ** 2, self._batch)][..., None]
