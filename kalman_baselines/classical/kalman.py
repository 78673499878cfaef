"""The Kalman filter."""

from __future__ import annotations

from kalman_baselines.arrays import Array
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.filtering.linear import LinearFilter
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian, Result

#: A run is long from this many steps in one series, or this many rows in a whole batch.
LONG_SERIES, LARGE_BATCH = 4_000, 100_000

#: Beyond this many states and outputs together, NumPy's matrix routines beat the compiled loops.
SMALL_MODEL = 48


class KalmanFilter(LinearFilter):
    """The best linear estimate for fixed matrices and white noises, which may be correlated with each other.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    compiled
        Whether `run` uses compiled loops. By default it does for a long run of a small model, so a short run
        never waits for the compiler. The loops cover constant models with no exact sensor and no
        `process_cross_cov`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0)
    >>> kb.KalmanFilter(model, kb.Gaussian(0.0, 1.0)).run([3.0, 3.0]).mean.round(6).tolist()
    [[1.5], [2.0]]
    """

    _uses = ("process_correlation",)

    def __init__(self, model: Model, prior: Gaussian, *, compiled: bool | None = None) -> None:
        super().__init__(model, prior)
        covered = not (model.varies or model.coupled or model.reading_at(0).exact)
        if compiled and not covered:
            raise UnsupportedModelError(
                "compiled=True needs constant matrices, no exact sensor and no process_cross_cov."
            )
        self._compiled = compiled if covered else False

    def _run(self, values: Array, drive: Array | None) -> Result:
        if self._compiled or (self._compiled is None and self._is_long(values)):
            from kalman_baselines.classical.compiled import run_compiled

            if result := run_compiled(self.model, self._initial, values, drive):
                return result
        return super()._run(values, drive)

    def _is_long(self, values: Array) -> bool:
        long = values.shape[-2] >= LONG_SERIES or values[..., 0].size >= LARGE_BATCH
        return long and self.model.state_size + self.model.output_size <= SMALL_MODEL
