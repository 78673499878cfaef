"""Random systems of the awkward kinds, each as the user's model and as exact equations."""

import math

import numpy as np
from flint import fmpq
from scipy.linalg import expm

import setvalued as sv
from tests.soak.exact import Channel, Region, balls
from tests.systems import random_lfr

DYNAMICS = (
    "mild",
    "stiff",
    "non-normal",
    "nilpotent",
    "integrators",
    "chain",
    "rotating",
    "unstable",
    "sparse",
)
#: The structures that may have repeated scalars, which cost far more than the others.
REPEATED = ("repeated", "mixed", "feedthrough")
LFRS = {"full": 10, "entrywise": 10, "noise": 10, "repeated": 0.5, "mixed": 0.5, "feedthrough": 1}
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def pick(rng, weights):
    """Return a key of `weights`, with a chance in proportion to its value."""
    rest = rng.random() * sum(weights.values())
    for key, weight in weights.items():
        if (rest := rest - weight) < 0:
            return key
    return key


def draw_dynamics(rng, kind, n, continuous):
    """Return a transition, or for a continuous model the rates per gap."""
    square, identity = rng.standard_normal((n, n)), np.eye(n)
    shear = identity + np.tril(rng.integers(-2, 3, (n, n)), -1) * (rng.random() < 0.6)

    def mixed(matrix):
        return shear @ matrix @ np.round(np.linalg.inv(shear))

    if kind == "nilpotent":
        return mixed(np.triu(np.round(4 * square), 1) / 2)
    if kind == "mild":
        square *= rng.uniform(0.3, 1) / np.abs(np.linalg.eigvals(square)).max()
        return square - identity if continuous else square
    if kind == "stiff":
        rates = mixed(np.triu(square, 1) - np.diag(10 ** rng.uniform(-2, 4 if continuous else 2, n)))
    elif kind == "non-normal":
        rates = mixed(np.triu(square, 1) * 10 ** rng.uniform(0.5, 3 if n < 4 else 1) - identity)
    elif kind == "integrators":
        rates = np.eye(n, k=1) * 2.0 ** rng.integers(-6, 3)
    elif kind == "chain":
        rates = (np.eye(n, k=-1) - identity) * 2.0 ** rng.integers(-12, 2)
    elif kind == "rotating":
        rates = (square - square.T) * 10 ** rng.uniform(-1, 1)
    elif kind == "unstable":
        rates = square / 2 + (10 ** rng.uniform(-2, 0) - np.linalg.eigvals(square / 2).real.max()) * identity
    else:
        rates = (rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 0.5) - identity) / 10
    return rates if continuous else expm(rates)


class System:
    """A model with `size` states and so many sensors. `traits` names what was drawn.

    `start`, ``motions[phase][gap]`` and ``sensors[phase][i]`` are its exact equations, where a row's phase
    is its number modulo `period`. `gaps` are in the model's unit of time. The sensors in `pinned` are exact,
    and all read ``pin x``. `direct` lists (column, state, width) for the sensors that read one state alone.

    A `bare` system has no process noise and starts almost known, so only rounding keeps its bounds apart.
    """

    def __init__(self, rng, size, sensors, *, continuous, uncertain, bare):
        self.rng, self.size, self.continuous, self.traits = rng, size, continuous, set()
        self.bare = self._has("bare", bare)
        # Few bits in every number make sums exact, so that sets can touch in a single point.
        self.coarse = self._has("coarse numbers", 0.2)
        self.units = self._units(size) if self._has("mixed units", 0.7) else np.ones(size)
        self.offset = 10 ** rng.uniform(3, 13) if self._has("large offset", 0.25) else 0.0
        self.inputs = int(rng.integers(1, 3)) if self._has("inputs", 0.25) else 0
        self.period = int(rng.integers(2, 4)) if self._has("varying", 0.01 if continuous else 0.06) else 1
        self.lfr = pick(rng, LFRS) if uncertain else None
        self.traits |= {f"{self.lfr} LFR"} if uncertain else set()
        self._draw_start()
        self._draw_motion()
        self.pin, self.pinned, self.direct, self._columns = None, [], [], 0
        exact = self._has("exact sensor", 0.15)
        drawn = [self._draw_sensor(i, exact and (i == 0 or rng.random() < 0.3)) for i in range(sensors)]
        self._sensors = [sensor for sensor, _ in drawn]
        self.sensors = list(zip(*[channels for _, channels in drawn], strict=True))

    def model(self, state_bounds=None):
        kind = sv.ContinuousModel if self.continuous else sv.Model
        return kind(self._matrix, self._sensors, state_bounds=state_bounds, **self._arguments)

    def _has(self, trait, chance):
        if drawn := self.rng.random() < chance:
            self.traits.add(trait)
        return drawn

    def _units(self, count):
        if self.coarse:
            return 2.0 ** self.rng.integers(-40, 41, count)
        return 10.0 ** np.clip(self.rng.integers(-15, 16, count), -12, 12)

    def _numbers(self, values):
        return np.round(4 * values) / 4 if self.coarse else values

    def _normal(self, *shape):
        return self._numbers(self.rng.standard_normal(shape))

    def _scale(self, least, most):
        value = 10 ** self.rng.uniform(least, most)
        return 2.0 ** round(math.log2(value)) if self.coarse else value

    def _bias(self):
        """Return the size of a noise's center."""
        return (0, 0, 1, round(self.offset))[self.rng.integers(4)]

    def _varying(self, values):
        return values[0] if self.period == 1 or values[0] is None else lambda k: values[k % len(values)]

    def _region(self, center, radius, flat=False):
        rng, size = self.rng, len(center)
        if rng.random() < 0.6:
            return Region.box(center, radius * (rng.random(size) < 0.5 if flat else 1))
        axes = np.eye(size) + np.tril(self._normal(size, size), -1)
        if flat:
            axes = axes[:, : rng.integers(1, size)] if size > 1 else 0 * axes
        return Region.ellipsoid(center, radius[:, None] * axes)

    def _error(self, units, noise_units):
        """Return an LFR for outputs and noises in these units."""
        kind = "full" if self.lfr == "noise" and not len(noise_units) else self.lfr
        strength = 10 ** self.rng.uniform(-3, -1)
        lfr = random_lfr(self.rng, kind, len(units), self.size, len(noise_units), strength)
        if not lfr.blocks:  # No entry was drawn as uncertain.
            lfr = sv.LFR.entrywise(strength * np.eye(len(units), self.size))
        noisy = lfr.right_noise is not None and len(noise_units)
        return sv.LFR(
            units[:, None] * lfr.left,
            lfr.right / self.units,
            right_noise=lfr.right_noise / noise_units if noisy else None,
            feedthrough=lfr.feedthrough,
            blocks=lfr.blocks,
        )

    def _draw_start(self):
        n = self.size
        shapes = {"plain": 4, "huge": 2, "flat": 1.5, "point": 1, "one-state": 1.5}
        shape = pick(self.rng, {"point": 1, "one-state": 3} if self.bare else shapes)
        self.traits.add(f"{shape} start")
        center = self._numbers(self._normal(n) * (1 + self.offset)) * self.units
        radius = (self._scale(4, 15) if shape == "huge" else self._scale(-1, 2)) * self.units
        if shape == "one-state":  # The other states hold only what the dynamics carry over from this one.
            center = np.eye(n)[0] * self.units * self._scale(0, 26)
            region = Region.box(center, center * pick(self.rng, {0: 2, 2.0**-7: 1}))
        else:
            region = self._region(center, radius * (shape != "point"), shape == "flat")
        self.initial = region.given
        self.start = Channel(region.center, region.axes, region.curved)

    def _draw_motion(self):
        rng, n, units = self.rng, self.size, self.units[:, None]
        kind = pick(rng, dict.fromkeys(DYNAMICS, 1) | ({"chain": 4, "sparse": 6} if self.bare else {}))
        self.traits.add(kind)
        noises = 0 if self._has("no process noise", self.bare or 0.2) else int(rng.integers(1, min(n, 3) + 1))
        noise_units, flat = self._units(noises), noises > 1 and self._has("flat noise", 0.15)
        self.gaps, rate, clock = [0], 1.0, {}
        if self.continuous:
            clock["time_unit"] = unit = list(TICKS)[rng.integers(len(TICKS))]
            gap = int(self._scale(0, 2) * max(TICKS[unit] // 100, 1))
            others = [int(gap * self._scale(-1, 0.5)) + 1] * (n < 4 and not self.bare) + [0] * self._has(
                "equal stamps", 0.2
            )
            self.gaps, rate = [gap, *others], TICKS[unit] / gap
        self.motions, stages = [], []
        for _ in range(self.period):
            matrix = draw_dynamics(rng, kind, n, self.continuous)
            matrix = (np.round(16 * matrix) / 16 if self.coarse else matrix) * rate * units / self.units
            input_gain = self._normal(n, self.inputs) * rate * units
            gain = self._normal(n, noises) * (rng.random((n, noises)) < 0.85) * rate * units / noise_units
            lfr = self._error(self.units, noise_units) if self.lfr and not self.continuous else None
            noise = Region.nothing()
            if noises:
                center = self._normal(noises) * self._bias()
                noise = self._region(center * noise_units, self._scale(-3, 0.5) * noise_units, flat)
            parts = matrix, input_gain, gain, noise
            if self.continuous:
                self.motions.append([Channel.continuous(*parts, fmpq(g, TICKS[unit])) for g in self.gaps])
            else:
                self.motions.append([Channel.discrete(*parts, lfr)])
            gains = input_gain if self.inputs else None, gain if noises else None
            stages.append((matrix, *gains, noise.given, lfr))
        matrices, *others = zip(*stages, strict=True)
        self._matrix = self._varying(matrices)
        names = ("input_gain", "noise_gain", "noise", "uncertainty")[: 3 if self.continuous else 4]
        self._arguments = clock | {name: self._varying(v) for name, v in zip(names, others, strict=False)}

    def _draw_sensor(self, index, exact):
        """Return a sensor, and its equation in each phase."""
        rng, n = self.rng, self.size
        m = 1 if exact or rng.random() < 0.8 else 2
        state = int(rng.integers(n)) if m == 1 and rng.random() < 0.5 else None
        units = self._units(m) if state is None else self.units[[state]]
        uncertain, geared = self.lfr and (self.continuous or rng.random() < 0.4), rng.random() < 0.25

        def observation():
            return self._normal(m, n) * units[:, None] / self.units if state is None else np.eye(n)[[state]]

        if exact and self.pin is None:
            self._pin = observation()
            self.pin = balls(self._pin)
        stages = []
        for _ in range(self.period):
            if exact:
                stages.append((self._pin, np.zeros((1, 0)), Region.nothing(), None))
                continue
            center = self._normal(m) * self._bias()
            noise = self._region(center * units, self._scale(-3, 0.5) * units)
            gain = np.eye(m) + geared * np.tril(np.abs(self._normal(m, m))) * units[:, None] / units
            stages.append((observation(), gain, noise, self._error(units, units) if uncertain else None))
        channels = [Channel.discrete(H, np.zeros((m, 0)), *rest) for H, *rest in stages]
        matrices, gains, noises, lfrs = zip(*stages, strict=True)
        if exact:
            self.pinned.append(index)
        elif state is not None and not uncertain:
            self.direct.append((self._columns, state, 2 * max(abs(c.rounded_spread[0, 0]) for c in channels)))
        self._columns += m
        sensor = sv.Sensor(
            self._varying(matrices),
            noise=self._varying([noise.given for noise in noises]),
            noise_gain=self._varying(gains) if geared and not exact else None,
            uncertainty=self._varying(lfrs),
        )
        return sensor, channels
