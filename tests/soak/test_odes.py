"""A slice of the soak of differential equations."""

from tests.soak.odes import run_ode_trial


def test_no_claim_is_false():
    reports = [run_ode_trial(seed) for seed in range(36)]
    assert not [str(report) for report in reports if report.failures]
    assert sum(report.counts["overflows"] for report in reports) <= 3
    assert {"LFR", "rates", "certify"} <= {trait for report in reports for trait in report.traits}
