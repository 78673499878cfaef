"""What a proof assumes: the model, the initial set and the data."""

from __future__ import annotations

from fractions import Fraction
from hashlib import sha256
from typing import Any, NamedTuple

from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.reading import Matrix, fields, gappy_vector, items, matrix, vector, whole
from setvalued.proofs.checker.sets import Set, read_assumed_set


class Block(NamedTuple):
    """A block of Δ, which maps `cols` entries of q to `rows` entries of p."""

    scalar: bool
    rows: int
    cols: int


class Stage(NamedTuple):
    """``outputs [x; v; p] + input_gain u``, with v in `noise`, p = Δq, and ``q = signals [x; v; p]``."""

    outputs: Matrix
    input_gain: Matrix
    noise: Set | None
    noises: int
    signals: Matrix
    blocks: list[Block]


class Problem:
    """The assumptions, read from a proof. ``dynamics[k]`` and ``inputs[k]`` act from step k to k + 1."""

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

        data = fields(document["data"], "data", ("measurements", "inputs"))
        self.steps = len(items(data["measurements"], "data.measurements"))
        motions = max(self.steps - 1, 0)
        self.dynamics = _schedule(model["dynamics"], "model.dynamics", "transition", size, motions)
        self.sensors = [
            _schedule(sensor, f"model.sensors[{i}]", "observation", size, self.steps)
            for i, sensor in enumerate(items(model["sensors"], "model.sensors"))
        ]
        self.measurements = [
            gappy_vector(row, f"The measurement of step {k}", sum(len(s.outputs) for s in self.sensors_at(k)))
            for k, row in enumerate(data["measurements"])
        ]
        self.inputs = [
            vector(row, f"The input of step {k}", len(self.motion_from(k).input_gain[0]))
            for k, row in enumerate(items(data["inputs"], "data.inputs", motions))
        ]

    def motion_from(self, step: int) -> Stage:
        """Return the dynamics from a step to the next."""
        return self.dynamics[step % len(self.dynamics)]

    def sensors_at(self, step: int) -> list[Stage]:
        """Return the sensors of a step."""
        return [stages[step % len(stages)] for stages in self.sensors]

    def checksum(self, step: int) -> str:
        """Return a digest of a step's measurement and of the input that led to it."""
        values = [*self.measurements[step], *(self.inputs[step - 1] if step else ())]
        return sha256(" ".join("null" if v is None else str(v) for v in values).encode()).hexdigest()[:16]


def _schedule(value: Any, place: str, role: str, size: int, count: int) -> list[Stage]:
    """Read one stage that serves at every step, or a list with one for each."""
    if not isinstance(value, list):
        return [_stage(value, place, role, size)]
    return [_stage(entry, f"{place}[{k}]", role, size) for k, entry in enumerate(items(value, place, count))]


def _stage(value: Any, place: str, role: str, size: int) -> Stage:
    moves = role == "transition"
    fields(value, place, (role,), ("noise", "noise_gain", "uncertainty", "input_gain" if moves else "name"))
    M = matrix(value[role], f"{place}.{role}", size if moves else None, size)
    nothing: Matrix = [[] for _ in M]
    B = matrix(value.get("input_gain", nothing), f"{place}.input_gain", len(M))
    G = matrix(value.get("noise_gain", nothing), f"{place}.noise_gain", len(M))
    noises, noise = len(G[0]), None
    if noises or "noise" in value:
        noise = read_assumed_set(value.get("noise"), f"{place}.noise", noises)
    if "uncertainty" not in value:
        return Stage(_side_by_side(M, G), B, noise, noises, [], [])

    place += ".uncertainty"
    lfr = fields(value["uncertainty"], place, ("left", "right", "right_noise", "feedthrough", "blocks"))
    blocks = [_block(block, f"{place}.blocks") for block in items(lfr["blocks"], f"{place}.blocks")]
    ps, qs = sum(block.rows for block in blocks), sum(block.cols for block in blocks)
    widths = {"right": size, "right_noise": noises, "feedthrough": ps}
    signals = _side_by_side(*(matrix(lfr[key], f"{place}.{key}", qs, width) for key, width in widths.items()))
    left = matrix(lfr["left"], f"{place}.left", len(M), ps)
    return Stage(_side_by_side(M, G, left), B, noise, noises, signals, blocks)


def _block(value: Any, place: str) -> Block:
    if isinstance(value, dict) and "scalar" in value:
        size = whole(fields(value, place, ("scalar",))["scalar"], place, 1)
        return Block(True, size, size)
    rows, cols = items(fields(value, place, ("full",))["full"], place, 2)
    return Block(False, whole(rows, place, 1), whole(cols, place, 1))


def _side_by_side(*matrices: Matrix) -> list[list[Fraction]]:
    return [[entry for part in parts for entry in part] for parts in zip(*matrices, strict=True)]
