"""A slice of the soak, and evidence that it would notice a fault.

To see one seed again, run ``python -m benchmarks.soak --replay SEED``.
"""

import math

import numpy as np
import pytest
from flint import arb, ctx

import setvalued as sv
from tests.soak.checks import box_escapes, ellipsoid_escapes
from tests.soak.exact import BITS, float_within
from tests.soak.systems import DYNAMICS, LFRS
from tests.soak.trial import PATHS, Trial, run_trial
from tests.soak.truth import Row

STEPS_PER_PATH = 4_000


def seeds_of(path, count):
    return range(PATHS.index(path), count * len(PATHS), len(PATHS))


@pytest.mark.parametrize("path", PATHS)
def test_no_claim_is_false(path):
    steps, failed = 0, []
    for seed in seeds_of(path, 300):
        report = run_trial(seed)
        failed += [str(report)] * bool(report.failures)
        if (steps := steps + report.counts["steps"]) >= STEPS_PER_PATH:
            break
    assert not failed, "\n".join(failed)
    assert steps >= STEPS_PER_PATH


@pytest.mark.parametrize("seed", [261, 289, 415, 974, 5038])
def test_rare_systems(seed):
    """Model error beside a blurred reading, and a near window whose older anchors are too wide to keep."""
    assert not run_trial(seed).failures


def test_every_kind_of_system_is_drawn():
    with ctx.workprec(BITS):
        drawn = {trait for seed in range(600) for trait in Trial(seed).traits}
    wanted = {*DYNAMICS, *[f"{kind} LFR" for kind in LFRS if LFRS[kind] >= 1], "window=None", "window=5"}
    wanted |= {"huge start", "flat start", "large offset", "mixed units", "exact sensor", "varying", "inputs"}
    assert wanted | {"state_bounds", "missing values", "bound=box", "step", "run", "8 states"} <= drawn


def kinds_found(monkeypatch, path, spoil, seeds):
    """Return the kinds of failure in the first seeds of a path, when `step` spoils its estimates."""
    for name in ("CentralizedEstimator", "WindowEstimator"):

        class Spoiled(getattr(sv, name)):
            def step(self, *arguments, **options):
                return spoil(super().step(*arguments, **options))

        monkeypatch.setattr(sv, name, Spoiled)
    return {kind for seed in seeds_of(path, seeds) for kind in run_trial(seed).failures}


def test_steering_finds_bounds_that_are_a_little_too_tight(monkeypatch):
    def tightened(e):
        return sv.Estimate(e.step, e.sets, e.lower, e.upper - 1e-5 * e.radius, e.solver)

    assert "escape from bounds" in kinds_found(monkeypatch, "window", tightened, 4)


def test_a_sound_sensor_named_faulty_is_found(monkeypatch):
    def accusing(e):
        return sv.Estimate(e.step, e.sets, e.lower, e.upper, e.solver, ("sensor1",))

    assert "sound sensor named faulty" in kinds_found(monkeypatch, "faulty", accusing, 2)


@pytest.mark.parametrize(
    ("error", "kind"), [(sv.InconsistentDataError(0), "false InconsistentDataError"), (KeyError(), "crash")]
)
def test_an_error_is_reported(monkeypatch, error, kind):
    def raising(_):
        raise error

    assert kind in kinds_found(monkeypatch, "faulty", raising, 2)


@pytest.mark.parametrize(
    ("region", "edge", "outward"),
    [
        (sv.Box([0, 0], [1e12, 1]), [1e12, 0.5], [1, 0]),
        (sv.Ellipsoid([1e9, 0], [[25, 0], [0, 25]]), [1e9 + 3, 4], [0, 1]),
        (sv.Ellipsoid([0, 0], [[1, 2], [2, 4]]), [0.25, 0.5], [1, 0]),
        (sv.Ellipsoid([0, 0], [[1, 2], [2, 4]]), [1, 2], [1, 2]),
        (sv.Ellipsoid([1, 1], [[0, 0], [0, 0]]), [1, 1], [0, -1]),
    ],
)
def test_the_checks_tell_the_edge_from_just_outside(region, edge, outward):
    escapes = box_escapes if isinstance(region, sv.Box) else ellipsoid_escapes
    with ctx.workprec(BITS):
        states = [[arb(x) + arb(gap) * d for x, d in zip(edge, outward, strict=True)] for gap in (0, 1e-30)]
        rows = [Row(0, state, [float(x) for x in state], [], [], 0, ()) for state in states]
        assert [i for i, _ in escapes([region] * 2, rows)] == [1]


def test_readings_are_rounded_toward_the_truth():
    with ctx.workprec(BITS):
        assert float_within(arb(0.1), arb(0.2)) == np.nextafter(0.1 + 0.2, 0)  # The sum rounds up.
        assert float_within(arb(1), arb(-0.5)) == 0.5
        assert math.isnan(float_within(arb(1) / 3, arb(1e-20)))
