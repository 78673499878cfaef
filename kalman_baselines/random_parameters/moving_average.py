"""The filter for random matrices that are a one-step moving average."""

from __future__ import annotations

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, above, beside, compress, widen
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.filtering.recursion import LinearFilter
from kalman_baselines.models.model import Model, Motion, Reading, Spreads
from kalman_baselines.models.random_matrices import Driver, Law
from kalman_baselines.models.results import Gaussian


class MovingAverageFilter(LinearFilter):
    """The best linear estimate when matrices are `M + M₀ e_k + M₁ e_{k−1}` (Zhu 2012, section 3.2.3).

    Build such matrices with `RandomMatrix.moving_average`, all on one `Driver`. Other random matrices may
    stand beside them. The driver's value before step 0 is drawn like all the others.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> gain = kb.RandomMatrix.moving_average(1.0, 1.0, 1.0, kb.Driver())
    >>> model = kb.Model(1.0, [kb.Sensor(gain, 1.0)], process_cov=0.0)
    >>> kb.MovingAverageFilter(model, kb.Gaussian(0.0, 1.0)).run([4.0]).mean.round(6).tolist()
    [[1.0]]
    """

    _uses = ("moving_average", "randomness", "process_correlation")

    def __init__(self, model: Model, prior: Gaussian) -> None:
        super().__init__(model, prior)
        self._system, self._initial = white_equivalent(model, self._initial)


def white_equivalent(model: Model, initial: Belief) -> tuple[Model | Stacked, Belief]:
    """Return a system with white random matrices whose first states are the model's, and its prior."""
    if not model.drivers:
        return model, initial
    if len(model.drivers) > 1:
        raise UnsupportedModelError("All moving-average matrices of a model must share one Driver object.")
    (driver,) = model.drivers
    second = np.sqrt(driver.variance) * compress(beside(initial.mean[:, None], initial.root))
    zeros = np.zeros_like(second)
    stacked = Belief(
        np.concatenate([initial.mean, zeros[0]]), np.block([[initial.root, zeros], [zeros, second]])
    )
    return Stacked(model, driver), stacked


class Stacked:
    """The model of `[x_k; s_k]`, with `s_k = e_{k−1} x_k`. Its matrices depend on `e_k` alone:

        x_{k+1} = (F + F₀ e) x + F₁ s + B u + G v
        s_{k+1} = e x_{k+1}
        y_k     = (H + H₀ e) x + H₁ s + w

    They are linear in `e` and `e²`, which are written in two white variables, `e / σ` and a remainder.
    """

    coupled = True

    def __init__(self, model: Model, driver: Driver) -> None:
        self._model, self._driver = model, driver
        second, third, fourth = driver.moments
        self._sigma = np.sqrt(second)
        remainder = np.sqrt(max(fourth - second**2 - third**2 / second, 0))
        self._e = np.array([self._sigma, 0])[:, None, None]
        self._e_squared = np.array([third / self._sigma, remainder])[:, None, None]

    def _terms(self, law: Law) -> tuple[Array, Array]:
        """Return the factors of `e_k` and of `e_{k−1}`."""
        if law.source is self._driver and law.spread is not None and law.previous is not None:
            return law.spread[0] / self._sigma, law.previous
        return np.zeros_like(law.mean), np.zeros_like(law.mean)

    def reading_at(self, step: int, values: Array | None = None) -> Reading:
        reading, width = self._model.reading_at(step, values), 2 * self._model.state_size
        current, previous = (
            np.concatenate(parts) for parts in zip(*map(self._terms, reading.laws), strict=True)
        )
        spreads: Spreads = {
            s: widen(spread, width) for s, spread in reading.spreads.items() if s is not self._driver
        }
        spreads["e"] = self._e * widen(current, width)
        return reading._replace(matrix=beside(reading.matrix, previous), spreads=spreads)

    def motion_at(self, step: int) -> Motion:
        motion, n = self._model.motion_at(step), self._model.state_size
        current, previous = self._terms(motion.law)
        input_gain = np.zeros((n, 0)) if motion.input_gain is None else motion.input_gain
        nominal = beside(motion.matrix, previous, input_gain)  # Acts on [x; s; u].
        current = widen(current, nominal.shape[1])

        def top(block: Array) -> Array:
            return above(block, np.zeros_like(block))

        def bottom(block: Array) -> Array:
            return above(np.zeros_like(block), block)

        spreads: Spreads = {"e": self._e * above(current, nominal) + self._e_squared * bottom(current)}
        for source, spread in motion.spreads.items():
            if source is not self._driver:
                spreads[source] = top(widen(spread, 2 * n))
                spreads["e", source] = self._sigma * bottom(widen(spread, 2 * n))
        return motion._replace(
            matrix=above(nominal, self._sigma**2 * current)[:, : 2 * n],
            input_gain=top(input_gain) if input_gain.size else None,
            shared=top(motion.shared),
            root=beside(top(motion.root), self._sigma * bottom(beside(motion.shared, motion.root))),
            spreads=spreads,
        )
