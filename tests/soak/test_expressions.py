"""A slice of the soak of random expressions and kinetics."""

from collections import Counter

import numpy as np
import pytest

import setvalued as sv
from tests.soak.expressions import KINETICS, STEPPERS, WAYS, Kinetics, run_expression_trial


@pytest.mark.parametrize("way", sorted(set(WAYS)))
def test_no_claim_about_a_random_expression_is_false(way):
    first, count = 1000 * WAYS.index(way), 25 if way == "certify" else 80
    reports = [run_expression_trial(seed, way=way) for seed in range(first, first + count)]
    assert not [str(report) for report in reports if report.failures]
    total = sum((report.counts for report in reports), Counter())
    assert total["overflows"] + total["refused"] < count / 4


@pytest.mark.parametrize("law", KINETICS)
def test_no_claim_about_textbook_kinetics_is_false(law):
    ways = ["run", "smooth", "predict", "centralized"]
    reports = [
        run_expression_trial(4 * k + j, Kinetics, way, law=law, stepper=stepper)
        for k, stepper in enumerate(STEPPERS)
        for j, way in enumerate(ways)
    ]
    assert not [str(report) for report in reports if report.failures]
    assert any(report.counts["steps"] for report in reports)


@pytest.mark.parametrize("law", ["Michaelis-Menten", "Hill", "Hill, any order", "Haldane", "switch"])
def test_a_plain_run_claims_no_more_than_the_checker_proves(law):
    """The checker shares no arithmetic with the kernels, and a certified run has its bounds."""
    rate, prior = KINETICS[law]
    model = sv.NonlinearModel(lambda x, u, v: [*x[:3], rate(*x[:3])], [], states=4)
    estimator, rows = sv.WindowEstimator(model, sv.Box(*np.transpose([*prior, (0, 0)]))), np.empty((2, 0))
    plain, proven = estimator.run(rows), estimator.run(rows, certify=True)
    assert np.array_equal(sv.verify(proven.proof).lower, proven.lower)
    slack = 0.05 * (proven.upper - proven.lower)
    assert (plain.lower <= proven.lower + slack).all()
    assert (plain.upper >= proven.upper - slack).all()
