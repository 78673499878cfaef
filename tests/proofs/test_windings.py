"""Periodic sensors whose winding is settled in every row need no cells."""

import json

import numpy as np
import pytest

import setvalued as sv
from tests.proofs.test_forgeries import failure, resealed

TURN = 0.25


def wheel(period, **options):
    encoder = sv.Sensor(1, noise=sv.Box(-0.1, 0.1), period=period, input_gain=4)
    return sv.Model(1, [encoder], noise=sv.Box(-0.1, 0.1), input_gain=1, **options)


def certified(model, initial, rows=12):
    truth, inputs = TURN * np.arange(rows), np.full(rows, TURN)
    return sv.WindowEstimator(model, initial).run((truth + 4 * inputs) % 1.5, inputs, certify=True)


@pytest.mark.parametrize("lfr", [None, sv.LFR(0.01, 1, feedthrough=0.5)])
def test_settled_windings_are_proven_as_plain_readings(lfr):
    run = certified(wheel(1.5, uncertainty=lfr), sv.Box(-0.5, 0.5))
    report, truth = sv.verify(run.proof), TURN * np.arange(12)
    assert "method" not in json.loads(run.proof.to_json())
    assert np.allclose(np.squeeze([report.lower, report.upper]), [truth - 0.1, truth + 0.1])


def test_an_open_winding_is_proven_by_cells():
    run = certified(wheel(1.5), sv.Box(-2, 2))
    assert json.loads(run.proof.to_json())["method"] == "cells"
    assert np.allclose(sv.verify(run.proof).upper[0], 1.6)


@pytest.mark.parametrize("period", [0.75, 0.375, -1.5])
def test_a_proof_may_not_choose_one_of_several_windings(period):
    document = json.loads(certified(wheel(1.5), sv.Box(-0.5, 0.5)).proof.to_json())
    document["model"]["sensors"][0]["period"] = [period]
    assert "winding" in str(failure(resealed(document)))
