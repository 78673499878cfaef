"""The errors that kalman_baselines raises."""


class ModelError(ValueError):
    """An argument is malformed. The message names it and gives the remedy."""


class UnsupportedModelError(ModelError):
    """The model has a feature that this filter cannot use."""


class RankConditionError(ModelError):
    """A local estimate does not hold all that the fusion center needs from its sensor."""


class DivergenceError(OverflowError):
    """A mean or a variance has outgrown floating point."""
