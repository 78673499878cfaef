"""What a proof assumes: the model, the initial set and the data."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from fractions import Fraction
from hashlib import sha256
from itertools import accumulate, combinations
from math import comb
from operator import mul
from typing import Any, NamedTuple

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.reading import (
    Matrix,
    Vector,
    exact_time,
    fields,
    gappy_vector,
    items,
    matrix,
    vector,
    whole,
)
from setvalued.proofs.checker.sets import Set, read_assumed_set


class Block(NamedTuple):
    """A block of Δ, which maps `cols` entries of q to `rows` entries of p."""

    scalar: bool
    rows: int
    cols: int


class Stage(NamedTuple):
    """``outputs [x; v; p] + input_gain u``, with p = Δq and ``q = signals [x; v; p]``.

    v is the `noises` side by side. The outputs of a continuous model's dynamics are rates.
    """

    outputs: Matrix
    input_gain: Matrix
    noises: list[Set]
    signals: Matrix
    blocks: list[Block]


class Motion(NamedTuple):
    """The next state is the stage's outputs plus `push`, to within `blur`."""

    stage: Stage
    push: Vector
    blur: Vector


class Problem:
    """The assumptions, read from a proof. ``dynamics[k]`` and ``inputs[k]`` act from step k to k + 1.

    The `motions` of a continuous model are added by `motion.Mover`, once they are established.
    """

    def __init__(self, document: dict[str, Any]) -> None:
        model = fields(document["model"], "model", ("states", "dynamics", "sensors"), ("state_bounds",))
        self.states = items(model["states"], "model.states")
        if not self.states or not all(isinstance(name, str) for name in self.states):
            raise ProofFormatError("model.states must be a list of names.")
        self.size = size = len(self.states)
        self.initial = read_assumed_set(document["initial"], "initial", size)
        self.state_bounds = None
        if "state_bounds" in model:
            self.state_bounds = read_assumed_set(model["state_bounds"], "state_bounds", size, finite=False)

        self.max_faulty = whole(document.get("max_faulty", 0), "max_faulty")
        self.continuous = (
            document["format"] > 1 and isinstance(document["data"], dict) and "seconds" in document["data"]
        )
        data = fields(document["data"], "data", ("measurements", "inputs", *["seconds"] * self.continuous))
        self.steps = len(items(data["measurements"], "data.measurements"))
        motions, role = max(self.steps - 1, 0), "dynamics" if self.continuous else "transition"
        self.dynamics = _schedule(model["dynamics"], "model.dynamics", role, size, motions)
        self.motions: dict[int, Motion] = {}
        stamps = items(data["seconds"], "data.seconds", self.steps) if self.continuous else []
        self.times = [exact_time(stamp, "data.seconds") for stamp in stamps]
        if self.times != sorted(self.times):
            raise ProofFormatError("data.seconds runs backwards.")
        self.sensors = [
            _schedule(sensor, f"model.sensors[{i}]", "observation", size, self.steps)
            for i, sensor in enumerate(items(model["sensors"], "model.sensors"))
        ]
        self.measurements = [
            gappy_vector(row, f"The measurement of step {k}", sum(len(s.outputs) for s in self.sensors_at(k)))
            for k, row in enumerate(data["measurements"])
        ]
        self.inputs = [
            vector(row, f"The input of step {k}", len(self.dynamics_at(k).input_gain[0]))
            for k, row in enumerate(items(data["inputs"], "data.inputs", motions))
        ]

    def motion_from(self, step: int) -> Motion:
        """Return the motion from a step to the next."""
        if not self.continuous and step not in self.motions:
            stage, zero = self.dynamics_at(step), Fraction(0)
            push = [sum(map(mul, gains, self.inputs[step]), zero) for gains in stage.input_gain]
            self.motions[step] = Motion(stage, push, [zero] * self.size)
        return self.motions[step]

    def dynamics_at(self, step: int) -> Stage:
        """Return the dynamics from a step to the next."""
        return self.dynamics[step % len(self.dynamics)]

    def sensors_at(self, step: int) -> list[Stage]:
        """Return the sensors of a step."""
        return [stages[step % len(stages)] for stages in self.sensors]

    def owners(self, step: int, columns: Iterable[int]) -> frozenset[int]:
        """Return the sensors that these columns of a step's measurement belong to."""
        ends = list(accumulate(len(stage.outputs) for stage in self.sensors_at(step)))
        return frozenset(bisect_right(ends, column) for column in columns)

    def cases(self, step: int) -> list[tuple[int, ...]]:
        """Return subsets of the sensors that have a value. In at least one of them, every sensor is right."""
        heard = sorted(self.owners(step, (i for i, y in enumerate(self.measurements[step]) if y is not None)))
        right = max(len(heard) - self.max_faulty, 0)
        if comb(len(heard), right) > limits.MAX_SUBSETS:
            raise ProofFormatError(
                f"Step {step} is past the limit of {limits.MAX_SUBSETS:,} subsets of sensors."
            )
        return list(combinations(heard, right))

    def checksum(self, step: int) -> str:
        """Return a digest of a step's measurement, of the input that led to it, and of its time."""
        values = [
            *self.measurements[step],
            *(self.inputs[step - 1] if step else ()),
            *self.times[step : step + 1],
        ]
        return sha256(" ".join("null" if v is None else str(v) for v in values).encode()).hexdigest()[:16]


def _schedule(value: Any, place: str, role: str, size: int, count: int) -> list[Stage]:
    """Read one stage that serves at every step, or a list with one for each."""
    if not isinstance(value, list):
        return [_stage(value, place, role, size)]
    return [_stage(entry, f"{place}[{k}]", role, size) for k, entry in enumerate(items(value, place, count))]


def _stage(value: Any, place: str, role: str, size: int) -> Stage:
    moves, errors = role != "observation", ["uncertainty"] * (role != "dynamics")
    fields(value, place, (role,), ("noise", "noise_gain", *errors, "input_gain" if moves else "name"))
    M = matrix(value[role], f"{place}.{role}", size if moves else None, size)
    nothing: Matrix = [[] for _ in M]
    B = matrix(value.get("input_gain", nothing), f"{place}.input_gain", len(M))
    G = matrix(value.get("noise_gain", nothing), f"{place}.noise_gain", len(M))
    noises, noise = len(G[0]), []
    if noises or "noise" in value:
        noise = [read_assumed_set(value.get("noise"), f"{place}.noise", noises)]
    if "uncertainty" not in value:
        return Stage(side_by_side(M, G), B, noise, [], [])

    place += ".uncertainty"
    lfr = fields(value["uncertainty"], place, ("left", "right", "right_noise", "feedthrough", "blocks"))
    blocks = [_block(block, f"{place}.blocks") for block in items(lfr["blocks"], f"{place}.blocks")]
    ps, qs = sum(block.rows for block in blocks), sum(block.cols for block in blocks)
    widths = {"right": size, "right_noise": noises, "feedthrough": ps}
    signals = side_by_side(*(matrix(lfr[key], f"{place}.{key}", qs, width) for key, width in widths.items()))
    left = matrix(lfr["left"], f"{place}.left", len(M), ps)
    return Stage(side_by_side(M, G, left), B, noise, signals, blocks)


def _block(value: Any, place: str) -> Block:
    if isinstance(value, dict) and "scalar" in value:
        size = whole(fields(value, place, ("scalar",))["scalar"], place, 1)
        return Block(True, size, size)
    rows, cols = items(fields(value, place, ("full",))["full"], place, 2)
    return Block(False, whole(rows, place, 1), whole(cols, place, 1))


def side_by_side(*matrices: Matrix) -> Matrix:
    """Join the columns."""
    return [[entry for part in parts for entry in part] for parts in zip(*matrices, strict=True)]
