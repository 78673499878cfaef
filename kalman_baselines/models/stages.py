"""A model's matrices at one step, in the form that the filters use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from kalman_baselines.arrays import Array, Mask
from kalman_baselines.core.roots import beside, square_root
from kalman_baselines.errors import ModelError
from kalman_baselines.models.random_matrices import Law, Switch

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
