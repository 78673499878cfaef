"""Proofs of bounds. `recording` writes them, and `checker` checks them without trusting any of it."""

from setvalued.proofs.checker.errors import ProofError, ProofFormatError
from setvalued.proofs.proof import Proof, Verified, verify

__all__ = ["Proof", "ProofError", "ProofFormatError", "Verified", "verify"]
