"""The diagonal blocks of an uncertain matrix Δ, which maps q to p."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from setvalued.arrays import as_count


@dataclass(frozen=True)
class ScalarBlock:
    """``δ·I`` with ``|δ| ≤ 1``: one uncertain number that acts in `size` places.

    Parameters
    ----------
    size
        How many entries of q it takes, and of p it gives. See `LFR`.

    Examples
    --------
    >>> import setvalued as sv
    >>> error = sv.LFR(left=[[1, 0], [0, 1]], right=[[0.1, 0], [0, 0.1]], blocks=[sv.ScalarBlock(2)])
    """

    size: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_count(self.size, "size", 1))

    @property
    def rows(self) -> int:
        """The number of entries of p."""
        return self.size

    @property
    def cols(self) -> int:
        """The number of entries of q."""
        return self.size


@dataclass(frozen=True)
class FullBlock:
    """Any `rows` × `cols` matrix of spectral norm at most 1.

    Parameters
    ----------
    rows, cols
        How many entries of p it gives, and how many of q it takes. See `LFR`.

    Examples
    --------
    >>> import setvalued as sv
    >>> error = sv.LFR(left=[[1], [0]], right=[[0.1, 0], [0, 0.1]], blocks=[sv.FullBlock(1, 2)])
    """

    rows: int
    cols: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", as_count(self.rows, "rows", 1))
        object.__setattr__(self, "cols", as_count(self.cols, "cols", 1))


Block = ScalarBlock | FullBlock


def is_repeated(block: Block) -> bool:
    """Tell whether the block has matrix scalings (S, T, G) and not just one multiplier."""
    return isinstance(block, ScalarBlock) and block.size > 1


def spans(blocks: Sequence[Block]) -> Iterator[tuple[Block, slice, slice]]:
    """Yield each block with the entries of p and of q that belong to it."""
    p = q = 0
    for block in blocks:
        yield block, slice(p, p + block.rows), slice(q, q + block.cols)
        p, q = p + block.rows, q + block.cols
