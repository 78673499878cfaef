"""The filter for matrices that are random and independent from step to step."""

from kalman_baselines.filtering.linear import LinearFilter


class RandomMatrixFilter(LinearFilter):
    """The best linear estimate when matrices are random (Luo et al. 2008, Theorem 1).

    It is a Kalman filter on the mean matrices, whose noises grow by `E[F̃ x x' F̃']` and `E[H̃ x x' H̃']`.
    That covers false alarms and dynamics that switch independently at every step.
    """

    _uses = ("randomness", "process_correlation")
