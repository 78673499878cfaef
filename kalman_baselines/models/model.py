"""The linear stochastic model and its sensors, and their matrices at one step as the filters use them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from kalman_baselines.arrays import Array, Mask, Varying, covariance, floats, matrix, whole
from kalman_baselines.core.roots import beside, square_root, transform
from kalman_baselines.errors import ModelError
from kalman_baselines.models.random_matrices import Driver, Law, Place, Switch


class Immutable:
    """A public attribute can be set once."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name in vars(self):
            raise AttributeError(f"A {type(self).__name__} cannot be changed. Build a new one.")
        super().__setattr__(name, value)


class NoisySensor(Immutable):
    """What linear and nonlinear sensors share."""

    size: int
    _noise_cov: Varying[Array]


def noise_cov_at(sensor: NoisySensor, step: int, unread: Mask) -> Array:
    """Return the covariance of `w_k`. A function need not know the entries of `unread` outputs."""
    return sensor._noise_cov.where_needed(step, unread | unread[:, None], np.eye(sensor.size))


class Sensor(NoisySensor):
    """`y_k = observation x_k + w_k`, where `w_k` has covariance `noise_cov`.

    Any matrix may be a function of `k`.

    Parameters
    ----------
    observation
        `(m, n)`, in the reading's units per unit of each state, or a `RandomMatrix`.
    noise_cov
        `(m, m)`, in the reading's units squared.
    process_cross_cov
        `(q, m)`: `E[v_k w_k']`, for the process noise `v_k` that moves `k` to `k + 1`.
    name
        How messages name the sensor.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> gps = kb.Sensor([[1, 0]], noise_cov=2.0**2, name="gps")  # reads position, with a deviation of 2 m
    >>> gps.noise_cov.tolist()
    [[4.0]]
    """

    def __init__(
        self, observation: Any, noise_cov: Any, *, process_cross_cov: Any = None, name: str | None = None
    ) -> None:
        of = "" if name is None else f" of sensor {name!r}"
        self._observation = Place(observation, f"observation{of}")
        self.size = self._observation.shape[0]
        self._noise_cov = Varying(noise_cov, f"noise_cov{of}", covariance, self.size)
        if (
            self._noise_cov.varies
            and not np.isnan(floats(noise_cov(0), f"noise_cov{of} at 0", gaps=True)).any()
        ):
            self._noise_cov(0)  # With NaN, row 0 must have no reading.
        if process_cross_cov is not None:  # The model checks its shape.
            process_cross_cov = Varying(process_cross_cov, f"process_cross_cov{of}", floats).given
        self.observation, self.noise_cov = self._observation.given, self._noise_cov.given
        self.process_cross_cov, self.name = process_cross_cov, name

    def __repr__(self) -> str:
        return f"Sensor(outputs={self.size}, name={self.name!r})"


#: For each source of randomness, the matrices `(terms, rows, columns)` that its white variables multiply.
Spreads = dict[object, Array]


class Reading(NamedTuple):
    """`y_k = (matrix + spreads) x_k + root η_k`, for all sensors together. η is white."""

    matrix: Array
    root: Array
    exact: bool  #: Whether some combination of the outputs may be free of noise.
    spreads: Spreads
    laws: tuple[Law, ...]
    unknown: Mask | None = None  #: Outputs without a value, whose matrices are only stand-ins.


class Motion(NamedTuple):
    """`x_{k+1} = (matrix + spreads) x_k + input_gain u_k + shared η_k + root ζ_k`.

    η is that of the reading at `k`, and ζ is white. Columns of a spread beyond the states multiply `u_k`.
    """

    matrix: Array
    input_gain: Array | None
    shared: Array
    root: Array
    spreads: Spreads
    law: Law


class System(Protocol):
    """What the Kalman recursion needs of a model."""

    @property
    def coupled(self) -> bool:
        """Whether the motion from `k` shares randomness with the reading at `k`."""

    def reading_at(self, step: int, values: Array | None = None) -> Reading: ...

    def motion_at(self, step: int) -> Motion: ...


def source_of(law: Law, place: object) -> object:
    """Return the key under which a random matrix at `place` is drawn."""
    return place if law.source is None else law.source


def join_sensors(laws: tuple[Law, ...], slices: Sequence[slice], root: Array, step: int) -> Reading:
    """Return the reading of sensors with these matrices. `root` starts with the rows of their noises."""
    extra = [np.sqrt(switch._probabilities(step)[j]) * r for switch, j, r in clutter(laws, slices, step)]
    observation, noise = np.concatenate([law.mean for law in laws]), beside(root[: slices[-1].stop], *extra)
    return Reading(observation, noise, not root[:, -1].any(), gather_spreads(laws, slices), laws)


def gather_spreads(laws: Sequence[Law], slices: Sequence[slice]) -> Spreads:
    """Stack the random parts of the sensors' matrices, source by source."""
    spreads: Spreads = {}
    for index, (law, rows) in enumerate(zip(laws, slices, strict=True)):
        if law.spread is not None:
            shape = (len(law.spread), slices[-1].stop, law.mean.shape[1])
            spreads.setdefault(source_of(law, index), np.zeros(shape))[:, rows] = law.spread
    return spreads


def clutter(laws: Sequence[Law], slices: Sequence[slice], step: int) -> list[tuple[Switch, int, Array]]:
    """Return the switch, the outcome and the root of each noise that comes only with that outcome."""
    found = []
    for switch in dict.fromkeys(law.source for law in laws if isinstance(law.source, Switch)):
        for outcome, cov in switch._noise_covs.items():
            block = square_root(cov(step))
            root = np.zeros((slices[-1].stop, len(block)))
            for rows in (rows for law, rows in zip(laws, slices, strict=True) if law.source is switch):
                if rows.stop - rows.start != len(block):
                    raise ModelError(
                        f"noise_covs[{outcome}] has size {len(block)}, but a sensor on its switch has "
                        f"{rows.stop - rows.start} outputs. They must match."
                    )
                root[rows] = block
            found.append((switch, outcome, root))
    return found


#: What `Model.without` can drop.
FEATURES = ("randomness", "sensor_correlation", "process_correlation")


class Model(Immutable):
    """`x_{k+1} = transition x_k + input_gain u_k + noise_gain v_k`, watched by `sensors`.

    Any matrix may be a function of `k`.

    Parameters
    ----------
    transition
        `(n, n)`, or a `RandomMatrix`. Entry `[i, j]` is in units of state `i` per unit of state `j`.
    sensors
        The `Sensor` objects, in the order of their columns.
    process_cov
        `(q, q)`, the covariance of `v_k`, in its units squared.
    noise_gain
        `(n, q)`, in the states' units per unit of noise. The default is the identity.
    input_gain
        `(n, p)`, in the states' units per unit of input. None means no inputs.
    sensor_cross_cov
        `{(i, j): E[w_i w_j']}`, each `(m_i, m_j)`, for sensors whose noises are correlated.
    continuous
        If true, the right side is `dx/dt`, covariances are intensities of white noises, and functions take
        the time. Such a model is for `RecedingHorizonFilter`; `sample` makes it discrete.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> kb.Model([[1, 1], [0, 1]], [kb.Sensor([[1, 0]], 4.0)], process_cov=0.1, noise_gain=[[0.5], [1]])
    Model(states=2, sensors=1, inputs=0)
    """

    def __init__(
        self,
        transition: Any,
        sensors: Sensor | Sequence[Sensor],
        *,
        process_cov: Any,
        noise_gain: Any = None,
        input_gain: Any = None,
        sensor_cross_cov: Mapping[tuple[int, int], Any] | None = None,
        continuous: bool = False,
    ) -> None:
        self._transition = Place(transition, "transition")
        n = self._transition.shape[0]
        if self._transition.shape != (n, n):
            raise ModelError(f"transition must be square, but has shape {self._transition.shape}.")
        self.sensors = _checked_sensors(sensors, n)
        self.sensor_slices = tuple(
            slice(*ends) for ends in pairwise(accumulate((s.size for s in self.sensors), initial=0))
        )
        self.noise_gain_at = _read_gain(np.eye(n) if noise_gain is None else noise_gain, "noise_gain", n)
        self._input_gain = None if input_gain is None else _read_gain(input_gain, "input_gain", n)
        self.noise_size = q = self.noise_gain_at(0).shape[1]
        self._process_cov = Varying(process_cov, "process_cov", covariance, q)
        self._sensor_cross = _read_pairs(sensor_cross_cov or {}, self.sensors)
        self.correlates_sensors = bool(self._sensor_cross)
        self._process_cross = {
            i: Varying(
                s.process_cross_cov, f"process_cross_cov of {sensor_label(self, i)}", matrix, q, s.size
            )
            for i, s in enumerate(self.sensors)
            if s.process_cross_cov is not None
        }
        self.state_size, self.output_size, self.continuous = n, self.sensor_slices[-1].stop, bool(continuous)
        self.input_size = 0 if self._input_gain is None else self._input_gain(0).shape[1]
        self.transition, self.process_cov = self._transition.given, self._process_cov.given
        self.noise_gain = None if noise_gain is None else self.noise_gain_at.given
        self.input_gain = None if self._input_gain is None else self._input_gain.given

        noises = [*(s._noise_cov for s in self.sensors), *self._sensor_cross.values()]
        drives: list[Any] = [self._transition, self.noise_gain_at, self._process_cov, self._input_gain]
        if self._process_cross:
            noises += [self._process_cov, *self._process_cross.values()]
            drives += noises
        reading_varies = any(n.varies for n in noises) or any(s._observation.varies for s in self.sensors)
        motion_varies = any(part is not None and part.varies for part in drives)
        #: Whether any matrix is a function of `k`.
        self.varies = reading_varies or motion_varies
        self._fixed_root: Array | None = None
        self._fixed_reading: Reading | None = None
        self._fixed_motion: Motion | None = None
        if not any(part.varies for part in noises):
            self._fixed_root = noise_root_at(self, 0)
        reading, motion = self.reading_at(0, np.full(self.output_size, np.nan)), self.motion_at(0)
        self._fixed_reading = None if reading_varies else reading
        self._fixed_motion = None if motion_varies else motion
        #: Whether any matrix is random at step 0.
        self.is_random = bool(reading.spreads or motion.spreads)
        #: The sequences behind its moving-average matrices.
        self.drivers = frozenset(s for s in (*reading.spreads, *motion.spreads) if isinstance(s, Driver))
        #: Whether the motion from `k` shares randomness with the reading at `k`.
        self.coupled = bool(self._process_cross or reading.spreads.keys() & motion.spreads.keys())

    def without(self, *features: str) -> Model:
        """Return a model that ignores some of this one, to measure what ignoring it costs.

        Parameters
        ----------
        *features
            "randomness" replaces each random matrix by its mean, "sensor_correlation" drops
            `sensor_cross_cov`, and "process_correlation" drops every `process_cross_cov`.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model = kb.Model(kb.RandomMatrix(0.9, 0.01), [kb.Sensor(1.0, 4.0)], process_cov=0.1)
        >>> model.without("randomness").transition.tolist()
        [[0.9]]
        """
        for feature in features:
            if feature not in FEATURES:
                raise ModelError(f"There is no feature {feature!r}. Choose from {', '.join(FEATURES)}.")

        def kept(place: Place) -> Any:
            if "randomness" not in features:
                return place.given
            return place.mean if place.varies else place.mean(0)

        dropped = "process_correlation" in features
        sensors = [
            Sensor(
                kept(s._observation),
                s.noise_cov,
                process_cross_cov=None if dropped else s.process_cross_cov,
                name=s.name,
            )
            for s in self.sensors
        ]
        pairs = (
            {} if "sensor_correlation" in features else {k: c.given for k, c in self._sensor_cross.items()}
        )
        return self._rebuilt(kept(self._transition), sensors, pairs)

    def only(self, sensor_index: int) -> Model:
        """Return the model that one sensor sees by itself.

        Parameters
        ----------
        sensor_index
            The sensor's position in the model's `sensors`, from 0.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> kb.Model(1.0, [kb.Sensor(1.0, 4.0), kb.Sensor(1.0, 9.0)], process_cov=0.1).only(1)
        Model(states=1, sensors=1, inputs=0)
        """
        sensor = self.sensors[whole(sensor_index, "sensor_index", 0, len(self.sensors))]
        return self._rebuilt(self.transition, [sensor], {})

    def with_covariances(self, process_cov: Any, noise_covs: Sequence[Any]) -> Model:
        """Return the same model with another `process_cov`, and another `noise_cov` for each sensor.

        Parameters
        ----------
        process_cov
            `(q, q)`, the covariance of `v_k`, in its units squared.
        noise_covs
            For each sensor its `(m_i, m_i)` covariance, in its units squared.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model = kb.Model(1.0, [kb.Sensor(1.0, 4.0)], process_cov=0.1)
        >>> model.with_covariances(0.5, [9.0]).process_cov.tolist()
        [[0.5]]
        """
        sensors = [
            Sensor(s.observation, cov, process_cross_cov=s.process_cross_cov, name=s.name)
            for s, cov in zip(self.sensors, noise_covs, strict=True)
        ]
        return self._rebuilt(
            self.transition, sensors, {k: c.given for k, c in self._sensor_cross.items()}, process_cov
        )

    def _rebuilt(self, transition: Any, sensors: list[Sensor], pairs: Any, process_cov: Any = None) -> Model:
        return Model(
            transition,
            sensors,
            process_cov=self.process_cov if process_cov is None else process_cov,
            noise_gain=self.noise_gain,
            input_gain=self.input_gain,
            sensor_cross_cov=pairs,
            continuous=self.continuous,
        )

    def __repr__(self) -> str:
        kind = ", continuous=True" if self.continuous else ""
        return f"Model(states={self.state_size}, sensors={len(self.sensors)}, inputs={self.input_size}{kind})"

    # From here on, what filters ask of a model.

    def reading_at(self, step: int, values: Array | None = None) -> Reading:
        """Return all sensors together at one step, for a filter of your own.

        Parameters
        ----------
        step
            The row, from 0.
        values
            `(m,)`, that row's readings. An output that is NaN in it needs no matrices.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> kb.Model(0.9, [kb.Sensor(2.0, 4.0)], process_cov=0.1).reading_at(0).matrix.tolist()
        [[2.0]]
        """
        if self._fixed_reading is not None:
            return self._fixed_reading
        try:
            laws = tuple(sensor._observation(step) for sensor in self.sensors)
            return join_sensors(laws, self.sensor_slices, noise_root_at(self, step), step)
        except (ModelError, LookupError):
            if values is None:
                raise
        unread = np.asarray(np.isnan(values).reshape(-1, self.output_size).all(axis=0))
        pairs = zip(self.sensors, self.sensor_slices, strict=True)
        laws = tuple(sensor._observation.where_needed(step, unread[rows]) for sensor, rows in pairs)
        root = (
            noise_root_at(self, step)
            if self._process_cross
            else square_root(sensor_cov_at(self, step, unread))
        )
        return join_sensors(laws, self.sensor_slices, root, step)._replace(unknown=unread)

    def motion_at(self, step: int) -> Motion:
        """Return the motion from one step to the next, for a filter of your own.

        Parameters
        ----------
        step
            The row that it starts from.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> kb.Model(0.9, [kb.Sensor(2.0, 4.0)], process_cov=0.1).motion_at(0).matrix.tolist()
        [[0.9]]
        """
        if self._fixed_motion is not None:
            return self._fixed_motion
        law = self._transition(step)
        gain, nothing = self.noise_gain_at(step), np.zeros((self.state_size, 0))
        if self._process_cross:
            shared, root = transform(gain, noise_root_at(self, step)[self.output_size :]), nothing
        else:
            shared, root = nothing, transform(gain, square_root(self._process_cov(step)))
        spreads = {} if law.spread is None else {source_of(law, "transition"): law.spread}
        return Motion(
            law.mean, self._input_gain(step) if self._input_gain else None, shared, root, spreads, law
        )


def sensor_label(model: Model, index: int) -> str:
    """Return how a message names a sensor."""
    name = model.sensors[index].name
    return f"sensor {index if name is None else name!r}"


def sensor_cov_at(model: Model, step: int, unread: Mask | None = None) -> Array:
    """Return `E[w_k w_k']` for all sensors together. Entries of `unread` outputs may be stand-ins."""
    cov = np.eye(model.output_size)
    unused = np.zeros(cov.shape, bool) if unread is None else unread | unread[:, None]
    blocks = {(i, i): sensor._noise_cov for i, sensor in enumerate(model.sensors)} | model._sensor_cross
    for (i, j), block in blocks.items():
        place = model.sensor_slices[i], model.sensor_slices[j]
        cov[place] = block.where_needed(step, unused[place], cov[place])
        if (j, i) not in blocks:
            cov[place[::-1]] = cov[place].T
    cov[unused] = np.eye(len(cov))[unused]
    return covariance(cov, f"noise_cov with sensor_cross_cov at {step}") if model._sensor_cross else cov


def cross_cov_at(model: Model, step: int) -> Array:
    """Return `E[v_k w_k']` for all sensors together."""
    cov = np.zeros((model.noise_size, model.output_size))
    for i, block in model._process_cross.items():
        cov[:, model.sensor_slices[i]] = block(step)
    return cov


def noise_root_at(model: Model, step: int) -> Array:
    """Return the root of `w_k`, or of `[w_k; v_k]` if the two are correlated."""
    if model._fixed_root is not None:
        return model._fixed_root
    cov = sensor_cov_at(model, step)
    if model._process_cross:
        cross = cross_cov_at(model, step)
        joint = np.block([[cov, cross.T], [cross, model._process_cov(step)]])
        cov = covariance(joint, f"The joint covariance with process_cross_cov at {step}")
    return square_root(cov)


def _checked_sensors(sensors: Any, states: int) -> tuple[Sensor, ...]:
    """Return the sensors, once each is known to fit the states."""
    checked = tuple(sensors) if np.iterable(sensors) else (sensors,)
    if not checked or not all(isinstance(sensor, Sensor) for sensor in checked):
        raise ModelError(
            "sensors must be a list of at least one Sensor(observation, noise_cov). "
            "A NonlinearSensor needs a NonlinearModel."
        )
    for i, sensor in enumerate(checked):
        if sensor._observation.shape[1] != states:
            raise ModelError(
                f"The observation of sensor {sensor.name or i!r} has shape {sensor._observation.shape}, "
                f"but needs one column for each of the {states} states."
            )
    return checked


def _read_gain(value: Any, name: str, states: int) -> Varying[Array]:
    """Read a gain, and hold it to the width that it has at the start."""
    columns = Varying(value, name, matrix, states, None)(0).shape[1]
    return Varying(value, name, matrix, states, columns)


def _read_pairs(
    given: Mapping[tuple[int, int], Any], sensors: Sequence[Sensor]
) -> dict[tuple[int, int], Varying[Array]]:
    """Read `sensor_cross_cov`."""
    pairs = {}
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ModelError(f"A key of sensor_cross_cov is a pair of two different sensors, not {pair!r}.")
        i, j = (whole(index, "A sensor index in sensor_cross_cov", 0, len(sensors)) for index in pair)
        pairs[i, j] = Varying(value, f"sensor_cross_cov[{i}, {j}]", matrix, sensors[i].size, sensors[j].size)
    return pairs
