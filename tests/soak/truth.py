"""True states and their readings, with the noise steered so that the truth lies on the edge of its bounds.

Give each reading a multiplier λ, start a costate at a direction, ``p = a``, and go back through the rows:
``p ← p − H'λ`` at a reading and ``p ← F'p`` at a motion. Let each process noise push along p, and each sensor
noise along −λ. If p has died out by the first row, or that row is step 0 and the state starts farthest along
p, then by duality no state that fits the readings lies farther along a than the true one. So a bound that is
too tight there, by however little, misses the truth. A *spell* is a few rows steered in this way.
"""

import math
from typing import NamedTuple

import numpy as np

from tests.soak.exact import column, float_within
from tests.soak.systems import pick


class Row(NamedTuple):
    """A true state, as balls and as the nearest floats, and what the estimator is told about it."""

    step: int
    state: list
    rounded: list[float]
    reading: list[float]
    last_input: list[float]
    time: int
    liars: tuple[int, ...]


class Truth:
    """Makes the rows of a system, in each of which up to `max_faulty` sensors lie."""

    def __init__(self, rng, system, max_faulty):
        self.rng, self.system, self.max_faulty = rng, system, max_faulty
        self.missing = pick(rng, {0: 5, 0.1: 3, 0.6: 1.5, 1: 0.5})
        self.first_time = pick(rng, {0: 1, 1_700_000_000: 1})
        n, units = system.size, system.units
        #: For each sensor, H and the matrix that gives the λ which cancels most of p.
        self._cancelling = [
            [(H, _cancelling(H, units)) for H in (sensor.rounded_direct[:, :n] for sensor in sensors)]
            for sensors in system.sensors
        ]

    def direction(self, last=None, estimate=None):
        """Return the side of `estimate` that is nearest to the row `last`, or else a random direction."""
        rng, units = self.rng, self.system.units
        if rng.random() < 0.2:
            return rng.standard_normal(len(units)) / units
        if estimate is None or rng.random() < 0.3:
            place = rng.uniform(-1, 1, len(units))
        else:
            place = (last.rounded - estimate.center) / (estimate.upper - estimate.lower + 1e-300)
        j, direction = np.abs(place).argmax(), np.zeros(len(units))
        direction[j] = math.copysign(1 / units[j], place[j])
        return direction

    def spell(self, last, direction, length, *, heard, target):
        """Return `length` rows after `last`, of which the first `heard` have readings.

        The one at index `target` is pushed along `direction`. No rows come once the truth is lost.
        """
        first, rows = 0 if last is None else last.step + 1, []
        for plan in self._plans(first, direction, length, heard, target):
            rows.append(last := self._row(last, *plan))
        for x, value, unit in zip(last.state, last.rounded, self.system.units.tolist(), strict=True):
            if not (abs(value) < 1e40 * unit and x.rad() < 1e-60 * (abs(value) + unit)):
                return []
        return rows

    def _plans(self, first, direction, length, heard, target):
        """Go back through a spell, and return each row's gap, motion, costate and sensor noises."""
        rng, system, n = self.rng, self.system, self.system.size
        used = pick(rng, {0: 1, 0.5: 2, 1: 2})
        chances = rng.random((length, 1 + len(system.sensors[0]))).tolist()
        p, plans = np.zeros(n), []
        for index in reversed(range(length)):
            step, (gap_chance, *sensor_chances) = first + index, chances[index]
            phase, readings = step % system.period, []
            if index == target:
                p = p + direction
            for sensor, (H, cancelling), chance in zip(
                system.sensors[phase], self._cancelling[phase], sensor_chances, strict=True
            ):
                if index >= heard or chance < self.missing:
                    readings.append(None)
                    continue
                pull = cancelling @ (p if index <= target else rng.standard_normal(n) / system.units)
                noise = sensor.farthest(pull)
                if (chance := (chance - self.missing) / (1 - self.missing)) < used:
                    p = p + pull @ H
                elif chance > 0.75:  # With λ = 0, any noise will do.
                    noise = [value * (8 * chance - 7) for value in noise]
                readings.append((noise, pull))
            gap = int(gap_chance * len(system.gaps))
            motion = system.motions[(step - 1) % system.period][gap] if step else system.start
            plans.append((system.gaps[gap], motion, p, readings))
            if step:
                p = p @ motion.rounded_direct[:, :n]
        return reversed(plans)

    def _row(self, last, gap, motion, costate, readings):
        system, rng = self.system, self.rng
        step, time, u = 0, self.first_time, []
        if last is not None:
            step, time = last.step + 1, last.time + gap
            if system.inputs:
                u = (np.round(rng.normal(system.offset, 4, system.inputs)) / 4).tolist()
        noise = motion.farthest(costate)
        middle, spread = motion.apply(column([*last.state, *u, 1] if last else [1]), noise, costate)
        push, pinned = spread * column(noise), math.nan
        if any(readings[i] for i in system.pinned):
            # Ease the noise by the least that makes the exact sensor's value a float.
            at, along = (system.pin * middle)[0, 0], (system.pin * push)[0, 0]
            pinned = float_within(at, along)
            if not math.isnan(pinned) and not along.is_zero():
                push = push * ((pinned - at) / along)
        state = (middle + push).entries()

        known, values, liars = column([*state, 1]), [], self._liars(len(readings))
        for i, (sensor, plan) in enumerate(zip(system.sensors[step % system.period], readings, strict=True)):
            if plan is None:
                values += [math.nan] * len(sensor.rounded_direct)
                continue
            value = [pinned] if i in system.pinned else sensor.read(known, *plan)
            values += self._lie(sensor, value) if i in liars else value
        return Row(step, state, [float(x) for x in state], values, u, time, liars)

    def _liars(self, sensors):
        if not self.max_faulty:
            return ()
        return tuple(int(draw) for draw in self.rng.random(self.max_faulty) * 2 * sensors if draw < sensors)

    def _lie(self, sensor, values):
        """Return readings that are off by anything from a share of the noise to a million times it."""
        size = self.rng.standard_normal() * pick(self.rng, {0.1: 1, 2: 3, 1e6: 1})
        reach = np.abs(sensor.rounded_spread).sum(axis=1).tolist()
        return [value + size * (r or 1e-6 * value) for value, r in zip(values, reach, strict=True)]


def _cancelling(H, units):
    """Return the matrix that turns p into −λ, for the λ that leaves the least of ``p − H'λ``."""
    scaled = H * units
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    inverse = scaled / lengths if len(H) == 1 else np.linalg.pinv(scaled / lengths, rcond=1e-9).T
    return -inverse / lengths * units
