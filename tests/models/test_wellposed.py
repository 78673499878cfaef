from fractions import Fraction

import numpy as np
import pytest

import setvalued as sv
from setvalued.models import wellposed


@pytest.mark.parametrize("d", [1e-300, 0.1, 0.5, 1 - 1e-8])
def test_the_gain_bounds_both_signals(d):
    gain = wellposed.prove_well_posed(np.array([[d]]), [sv.ScalarBlock()]).gain
    assert 1 <= Fraction(gain) * (1 - Fraction(d)) < 1.01


def test_a_solvers_scalings_get_their_structure_exactly(monkeypatch):
    D, blocks = np.array([[0.0, 2], [-2, 0]]), [sv.ScalarBlock(2)]
    S, G = wellposed._search(D, blocks)
    blur = 1e-7 * np.array([[1, 2], [3, 4]])
    monkeypatch.setattr(wellposed, "_search", lambda *_: (S + blur, G + blur))
    proof = wellposed.prove_well_posed(D, blocks)
    assert (proof.S == proof.S.T).all() and not (proof.G + proof.G.T).any()


@pytest.mark.parametrize("G", [-2 * np.eye(2), np.array([[0.0, -9], [-9, 0]])])
def test_scalings_of_the_wrong_structure_prove_nothing(monkeypatch, G):
    monkeypatch.setattr(wellposed, "_search", lambda *_: (np.eye(2), G))
    with pytest.raises(sv.ModelError, match="well-posed"):
        wellposed.prove_well_posed(-G / np.abs(G).max(), [sv.ScalarBlock(2)])


@pytest.mark.parametrize("d", [1.0, 1e20, 1e200])
def test_a_large_feedthrough_is_refused_by_name(d):
    with pytest.raises(sv.ModelError, match="well-posed"):
        sv.LFR(1, 1, feedthrough=d)
