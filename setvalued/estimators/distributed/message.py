"""What travels between the nodes and the center: sets, and never a measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from setvalued.arrays import as_count
from setvalued.errors import ModelError
from setvalued.estimators.saved.document import Part, dumps, open_document, seconds_to_json, set_to_json
from setvalued.limits import MEGABYTE
from setvalued.models.stage import require_set
from setvalued.models.stamps import as_seconds
from setvalued.sets import Set

MESSAGE_FORMAT = 1
MAX_MESSAGE_BYTES = 10 * MEGABYTE
#: Each set adds unknowns to the receiver's program, whose cost grows with their cube.
MAX_MESSAGE_SETS = 128


class MessageError(ModelError):
    """A message is malformed, oversized, or not meant for this receiver. Nothing has changed."""


@dataclass(frozen=True, init=False, repr=False)
class Message:
    """The claim that the state of one step lies in each of some sets.

    Parameters
    ----------
    node
        The sender's name, or None for the center's feedback.
    step
        The number of the row, from 0.
    sets
        Boxes and ellipsoids of dimension ``n``, in the states' units.
    seconds
        For a continuous model, the exact time of the step in seconds.

    Attributes
    ----------
    node
        The sender's name, or None for the center's feedback.
    seconds
        For a continuous model, the exact time of the step.

    Examples
    --------
    >>> import setvalued as sv
    >>> text = sv.Message("gauge", 3, [sv.Box(4, 6)]).to_json()
    """

    node: str | None
    step: int
    sets: tuple[Set, ...]
    seconds: Fraction | None

    def __init__(self, node: str | None, step: int, sets: Sequence[Set], seconds: Any = None) -> None:
        if node is not None and (not isinstance(node, str) or not node):
            raise ModelError(f"node must be a non-empty name, or None for the center, but is {node!r}.")
        if not isinstance(sets, Sequence) or not 0 < len(sets) <= MAX_MESSAGE_SETS:
            raise ModelError(f"sets must be a list of 1 to {MAX_MESSAGE_SETS} sets.")
        size = require_set(sets[0], "sets[0]", None).dimension
        vars(self).update(
            node=node,
            step=as_count(step, "step"),
            sets=tuple(require_set(region, f"sets[{i}]", size) for i, region in enumerate(sets)),
            seconds=None if seconds is None else as_seconds(seconds, "s", "seconds"),
        )

    def to_json(self) -> str:
        """Return one line of ASCII that reads back exactly."""
        text = dumps({"format": MESSAGE_FORMAT, "kind": "Message", **message_to_json(self)})
        if len(text) > MAX_MESSAGE_BYTES:
            raise refusal(self, f"it is past the size limit of {MAX_MESSAGE_BYTES:,} bytes. Send boxes.")
        return text

    @classmethod
    def from_json(cls, text: str | bytes) -> Message:
        """Read the text of `to_json`, or raise `MessageError`.

        Parameters
        ----------
        text
            JSON, as a string or as bytes.

        Examples
        --------
        >>> import setvalued as sv
        >>> sv.Message.from_json(sv.Message("gauge", 3, [sv.Box(4, 6)]).to_json()).step
        3
        """
        sender = "A message"
        try:
            document = open_document(text, "Message", MESSAGE_FORMAT, MAX_MESSAGE_BYTES)
            sender = _label(_node(document), document["step"].count())
            return message_from_json(document)
        except ModelError as error:
            raise MessageError(f"{sender} is refused: {error}") from None

    def __repr__(self) -> str:
        return f"Message(node={self.node!r}, step={self.step}, sets={list(self.sets)})"


def message_to_json(message: Message) -> dict[str, Any]:
    """Return the fields of a message."""
    time = {} if message.seconds is None else {"seconds": seconds_to_json(message.seconds)}
    return {"node": message.node, "step": message.step, **time, "sets": list(map(set_to_json, message.sets))}


def message_from_json(part: Part) -> Message:
    """Undo `message_to_json`."""
    seconds = part["seconds"].seconds() if "seconds" in part.table() else None
    return Message(_node(part), part["step"].count(), part["sets"].regions(most=MAX_MESSAGE_SETS), seconds)


def refusal(message: Message, reason: str) -> MessageError:
    """Return the error that names a message and what is wrong with it."""
    return MessageError(f"{_label(message.node, message.step)} is refused: {reason}")


def _node(part: Part) -> str | None:
    return None if part["node"].value is None else part["node"].text()


def _label(node: str | None, step: int) -> str:
    return f"The message of {'the center' if node is None else f'node {node[:60]!r}'} for step {step}"
