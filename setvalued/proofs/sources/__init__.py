"""The files that a proof is about: what it records of its log, and how a log or a model is compared."""
