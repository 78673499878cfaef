"""A slice of the soak of nonlinear systems, and evidence that it would notice a fault."""

from setvalued.horizon import branching
from tests.soak.nonlinear import run_nonlinear_trial


def test_no_claim_is_false():
    reports = [run_nonlinear_trial(seed) for seed in range(30)]
    assert not [str(report) for report in reports if report.failures]
    assert {"outliers", "period", "max_faulty", "smooth", "centralized"} <= {
        t for r in reports for t in r.traits
    }


def test_bounds_that_are_a_little_too_tight_are_found(monkeypatch):
    class Tightened(branching.CellEstimate):
        def __init__(self, step, bounds, *others):
            bounds[:, 1] -= 1e-3 * (bounds[:, 1] - bounds[:, 0])
            super().__init__(step, bounds, *others)

    monkeypatch.setattr(branching, "CellEstimate", Tightened)
    assert any("escape from bounds" in run_nonlinear_trial(seed).failures for seed in range(5))
