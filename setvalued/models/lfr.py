"""Bounded model error in linear fractional representation: (44)–(45) of Zhu (2012)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_matrix, show
from setvalued.errors import ModelError
from setvalued.models.blocks import Block, FullBlock, ScalarBlock
from setvalued.models.varying import Varying, at_step, value_at
from setvalued.models.wellposed import WellPosedness, prove_well_posed

__all__ = ["LFR", "FullBlock", "ScalarBlock"]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LFR:
    """The error ``left Δ (I − feedthrough Δ)⁻¹ [right, right_noise]`` with ``‖Δ‖ ≤ 1``.

    This linear fractional representation is added to ``[transition, noise_gain]`` or to
    ``[observation, noise_gain]``, and Δ may change at every step. In signals: ``p = Δq`` with
    ``q = right x + right_noise v + feedthrough p``, and ``left p`` joins the output. Any matrix may be a
    function of the step; the attributes then show step 0.

    Parameters
    ----------
    left
        ``(outputs, rows)``, where Δ is ``(rows, cols)`` and has no unit. A motion's outputs are the ``n``
        states.
    right
        ``(cols, n)``. The product ``left right`` has the units of the matrix that is in error.
    right_noise
        ``(cols, d)``, for a noise of dimension ``d``. The default is zero.
    feedthrough
        ``(cols, rows)``. The default is zero.
    blocks
        The `FullBlock` and `ScalarBlock` objects on the diagonal of Δ. The default is one full block.

    Examples
    --------
    >>> import setvalued as sv
    >>> sv.LFR(left=[[1], [0]], right=[[0, 0.2]]).blocks  # the top right entry is wrong by up to 0.2
    (FullBlock(rows=1, cols=1),)
    """

    left: Array
    right: Array
    right_noise: Array | None
    feedthrough: Array
    blocks: tuple[Block, ...]
    _schedule: Callable[[int], LFR] | None

    def __init__(
        self,
        left: Varying[ArrayLike],
        right: Varying[ArrayLike],
        *,
        right_noise: Varying[ArrayLike] | None = None,
        feedthrough: Varying[ArrayLike] | None = None,
        blocks: Sequence[Block] | None = None,
    ) -> None:
        given = {"left": left, "right": right, "right_noise": right_noise, "feedthrough": feedthrough}
        now = {name: value_at(value, 0) for name, value in given.items()}
        L = now["left"] = as_matrix(now["left"], "left", vector="column")
        R = now["right"] = as_matrix(now["right"], "right")
        ps, qs = L.shape[1], R.shape[0]
        if right_noise is not None:
            now["right_noise"] = as_matrix(now["right_noise"], "right_noise", qs)
        D = np.zeros((qs, ps)) if feedthrough is None else now["feedthrough"]
        D = now["feedthrough"] = as_matrix(D, "feedthrough", qs, ps)
        structure = _check_blocks(blocks, ps, qs)
        sources = {name: value if callable(value) else now[name] for name, value in given.items()}
        vars(self).update(
            now,
            blocks=structure,
            _schedule=_schedule(partial(LFR, blocks=structure), sources),
        )
        _ = self.well_posedness  # An ill-posed LFR is refused at once.

    @classmethod
    def entrywise(cls, radius: Varying[ArrayLike]) -> LFR:
        """Let each entry of the transition or observation matrix be wrong by up to its own radius.

        Parameters
        ----------
        radius
            ``(n, n)`` or ``(m, n)``, in the units of that matrix. Zero marks an exact entry.

        Examples
        --------
        >>> import setvalued as sv
        >>> len(sv.LFR.entrywise([[0.01, 0.2], [0, 0]]).blocks)
        2
        """
        radii = as_matrix(value_at(radius, 0), "radius")
        if (radii < 0).any():
            raise ModelError(f"radius is {show(radii)}. It must not be negative.")
        rows, columns = np.nonzero(radii)
        left = np.eye(radii.shape[0])[:, rows]
        right = radii[rows, columns][:, None] * np.eye(radii.shape[1])[columns]
        lfr = cls(left, right, blocks=[ScalarBlock()] * len(rows))
        vars(lfr)["_schedule"] = _schedule(cls.entrywise, {"radius": radius})
        return lfr

    @cached_property
    def well_posedness(self) -> WellPosedness | None:
        """The proof that ``I − feedthrough Δ`` is always invertible. None if there is no feedthrough."""
        return prove_well_posed(self.feedthrough, self.blocks) if self.feedthrough.any() else None

    @property
    def varies(self) -> bool:
        """Whether any matrix is a function of the step."""
        return self._schedule is not None

    def _at(self, step: int) -> LFR:
        """Return the LFR of one step, with constant matrices."""
        return self if self._schedule is None else self._schedule(step)

    def __repr__(self) -> str:
        return f"LFR(left={show(self.left)}, right={show(self.right)}, blocks={list(self.blocks)})"


def _schedule(build: Callable[..., LFR], sources: dict[str, object]) -> Callable[[int], LFR] | None:
    return partial(at_step, build, sources) if any(map(callable, sources.values())) else None


def _check_blocks(blocks: Sequence[Block] | None, ps: int, qs: int) -> tuple[Block, ...]:
    if blocks is None:
        return (FullBlock(ps, qs),)
    if isinstance(blocks, Block):
        blocks = [blocks]
    if not isinstance(blocks, Sequence) or not all(isinstance(block, Block) for block in blocks):
        raise ModelError(f"blocks must be a list of ScalarBlock and FullBlock, but is {blocks!r}.")
    shape = sum(block.rows for block in blocks), sum(block.cols for block in blocks)
    if shape != (ps, qs):
        raise ModelError(
            f"blocks make Δ {shape[0]} × {shape[1]}, but it must be {ps} × {qs}: "
            "the columns of left by the rows of right."
        )
    return tuple(blocks)
