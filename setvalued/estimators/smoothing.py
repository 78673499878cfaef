"""Bound each state from a fixed number of rows on both sides of it."""

from __future__ import annotations

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import EmptySet
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Readings
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.history import Past, boxed
from setvalued.estimators.recursive import Recursion
from setvalued.models import BaseModel
from setvalued.sets import Ellipsoid
from setvalued.sets.box import trusted_box


class FixedWindow(Recursion):
    """A recursion that can also go back."""

    def smooth(self, readings: Readings, bounder: Bounder) -> list[Batch]:
        """See `Engine`."""
        memory = self.first_memory()
        history, filtered = list(memory), []
        for k in range(readings.steps):
            memory, estimate = self.advance(memory, readings.at(k), bounder)
            history.append(memory[-1])
            filtered.append(estimate)
        return list(map(Listed, smooth_back(self, bounder, history, filtered)))


def smooth_back(
    recursion: Recursion, bounder: Bounder, history: list[Past], filtered: list[Estimate]
) -> list[Estimate]:
    """Go back through a run. Each window ends on sets that are already smoothed.

    `history` has an entry for the initial set, and one for each of the `filtered` estimates.
    """
    rows, estimates, shape = [past.row for past in history if past.row], list(filtered), recursion.shape
    reach = shape.window or len(rows)
    for k in reversed(range(len(rows) - 1)):
        first, last = max(k + 1 - reach, 0), min(k + reach, len(rows) - 1)
        ending = rows[last].within(*[s for s in estimates[last].sets if isinstance(s, Ellipsoid)])
        window, recent = (*rows[first:last], ending), history[max(k + 1 - shape.reach, first)].held
        premises = Premises(history[first].held, window, k - first, recent, shape.reach)
        try:
            sets, _, _, solver = bounder.bound(premises, shape.goal)
            box = bounder.hull([*sets, trusted_box(filtered[k].lower, filtered[k].upper)])
        except EmptySet:
            raise two_sided_contradiction(recursion.model, k) from None
        rows[k], solver = boxed(rows[k], box), last_resort([solver, filtered[k].solver])
        estimates[k] = Estimate(k, (box, *sets[1:]), box.lower, box.upper, solver, filtered[k].faulty)
    return estimates


def two_sided_contradiction(model: BaseModel, step: int) -> InconsistentDataError:
    """Return the error of a state that only smoothing shows to be impossible."""
    return InconsistentDataError(
        step, model.sensor_names, "the rows before and after it contradict each other"
    )
