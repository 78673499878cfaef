"""Look through a log, and write a first model file for it."""
