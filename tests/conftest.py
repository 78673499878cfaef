import os

# The matrices are small and the tests run side by side, so threads within a solver only get in the way.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(name, "1")
