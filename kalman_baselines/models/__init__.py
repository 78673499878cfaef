"""Models, priors and results; the checks of their data; and their simulation."""
