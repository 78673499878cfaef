"""The filter for matrices that are random and independent from step to step."""

from kalman_baselines.filtering.linear import LinearFilter


class RandomMatrixFilter(LinearFilter):
    """The best linear estimate when matrices are random (Luo et al. 2008, Theorem 1).

    It is a Kalman filter on the mean matrices, whose noises grow by `E[F̃ x x' F̃']` and `E[H̃ x x' H̃']`.
    That covers false alarms and dynamics that switch independently at every step.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.Model(1.0, [kb.Sensor(kb.RandomMatrix(1.0, 2.0), 1.0)], process_cov=0.0)
    >>> kb.RandomMatrixFilter(model, kb.Gaussian(0.0, 1.0)).run([4.0]).mean.round(6).tolist()
    [[1.0]]
    """

    _uses = ("randomness", "process_correlation")
