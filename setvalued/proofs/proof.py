"""A proof as users hold it, and the ways to hand one to the checker."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from setvalued import limits
from setvalued.files.output import replacing
from setvalued.proofs.checker.chain import Verified, check
from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.reading import require_size


@dataclass(frozen=True, repr=False)
class Proof:
    """The model, the data, and the derivation of every step's bounds. It comes from ``run(certify=True)``."""

    _text: str
    steps: int

    def to_json(self) -> str:
        """Return the text of the proof file."""
        return self._text

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the proof file. If that fails, a file that was there is unchanged."""
        with replacing(Path(path)) as draft:
            draft.write_text(self._text, encoding="utf-8", newline="")

    def __repr__(self) -> str:
        return f"Proof(steps={self.steps})"


def verify(proof: Proof | str | os.PathLike[str] | dict[str, Any]) -> Verified:
    """Check in exact arithmetic that a proof's bounds follow from its model, initial set and data.

    `proof` is a `Proof`, the path of a proof file, its text, or that text parsed.

    Raises
    ------
    ProofError
        Some step does not follow. `step` is the first.
    ProofFormatError
        This is no proof, it is past a limit, or it is of a case that the checker does not cover.
    """
    if isinstance(proof, Proof):
        return check(proof.to_json())
    if isinstance(proof, dict):
        return check(_as_text(proof))
    if isinstance(proof, str) and proof.lstrip().startswith(("{", "[")) and not os.path.isfile(proof):
        return check(proof)
    if isinstance(proof, str | os.PathLike):
        return check(_read(Path(proof)))
    raise ProofFormatError(
        f"verify needs a proof, its path, its text or a dict, but got {type(proof).__name__}. "
        "Pass the .proof of run(..., certify=True)."
    )


def _as_text(document: dict[str, Any]) -> str:
    try:
        return json.dumps(document)
    except RecursionError:
        raise ProofFormatError(
            f"The proof is past the nesting limit of {limits.MAX_PROOF_NESTING}."
        ) from None
    except (TypeError, ValueError) as error:
        raise ProofFormatError(f"The proof is not plain JSON data ({error}).") from None


def _read(path: Path) -> str:
    if "\0" in str(path):
        raise ProofFormatError("The proof is neither JSON text nor the path of a file.")
    content = bytearray()
    try:
        require_size(path.stat().st_size)
        with path.open("rb") as stream:
            while piece := stream.read(limits.MEGABYTE):  # A pipe does not tell its size.
                content += piece
                require_size(len(content))
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise ProofFormatError(f"{path} is not UTF-8 text, so it is no proof.") from None
    except OSError as error:
        raise ProofFormatError(
            f"{str(path)[:500]} cannot be read ({error.strerror}). Check the path."
        ) from None
