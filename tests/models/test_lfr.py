import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag

import setvalued as sv
from setvalued.models.model import stage_at

IDENTITY = np.eye(2)
SEPARATE, REPEATED = [sv.ScalarBlock(), sv.ScalarBlock()], [sv.ScalarBlock(2)]
NILPOTENT, SKEW = [[0, 5], [0, 0]], [[0, 2], [-2, 0]]


def deltas(blocks, rng):
    def draw(block):
        if isinstance(block, sv.ScalarBlock):
            return np.clip(rng.uniform(-1.5, 1.5), -1, 1) * np.eye(block.size)
        matrix = rng.standard_normal((block.rows, block.cols))
        return matrix / np.linalg.norm(matrix, 2)

    return [block_diag(*map(draw, blocks)) for _ in range(200)]


def test_entrywise_error_reaches_every_corner():
    radius = np.array([[0.1, 0, 0.3], [0, 0.2, 0]])
    lfr = sv.LFR.entrywise(radius)
    errors = [lfr.left @ np.diag(signs) @ lfr.right for signs in itertools.product([-1, 1], repeat=3)]
    assert all((np.abs(error) == radius).all() for error in errors)
    assert len({error.tobytes() for error in errors}) == 8
    assert lfr.blocks == (sv.ScalarBlock(),) * 3


def test_an_entrywise_error_of_zero_is_no_error():
    assert (
        stage_at(sv.Model(IDENTITY, [], uncertainty=sv.LFR.entrywise(np.zeros((2, 2)))), 0).uncertainty
        is None
    )


@pytest.mark.parametrize(
    ("feedthrough", "blocks"),
    [
        (0.9 * IDENTITY, None),
        (NILPOTENT, SEPARATE),
        (NILPOTENT, [sv.FullBlock(1, 1)] * 2),
        (NILPOTENT, REPEATED),
        (SKEW, REPEATED),
    ],
)
def test_a_well_posed_lfr_is_accepted_and_bounded(feedthrough, blocks):
    lfr = sv.LFR(IDENTITY, 0.1 * IDENTITY, feedthrough=feedthrough, blocks=blocks)
    start = np.array([1.0, 2.0])
    model, initial = sv.Model(IDENTITY, [], uncertainty=lfr), sv.Box(start, start)
    estimates = [sv.CentralizedEstimator(model, initial, bound=b).predict(2)[1] for b in ("ellipsoid", "box")]
    for delta in deltas(lfr.blocks, np.random.default_rng(0)):
        loop = delta @ np.linalg.inv(IDENTITY - lfr.feedthrough @ delta)
        assert np.linalg.norm(loop, 2) <= lfr.well_posedness.gain
        assert all(estimate.contains(start + 0.1 * loop @ start) for estimate in estimates)


@pytest.mark.parametrize(
    ("feedthrough", "blocks", "singular_at"),
    [
        (IDENTITY, None, IDENTITY),
        (NILPOTENT, None, [[0, 0], [0.2, 0]]),
        (SKEW, SEPARATE, np.diag([0.5, -0.5])),
        ([[0, 2], [2, 0]], REPEATED, 0.5 * IDENTITY),
        (-IDENTITY, REPEATED, -IDENTITY),
    ],
)
def test_an_ill_posed_lfr_is_refused(feedthrough, blocks, singular_at):
    assert np.linalg.det(IDENTITY - np.dot(feedthrough, singular_at)) == pytest.approx(0)
    with pytest.raises(sv.ModelError, match=r"well-posed.*feedthrough"):
        sv.LFR(IDENTITY, IDENTITY, feedthrough=feedthrough, blocks=blocks)


def test_an_lfr_that_becomes_ill_posed_names_the_step():
    model = sv.Model(1, [], uncertainty=sv.LFR(1, 0.1, feedthrough=lambda k: 0.6 * k))
    with pytest.raises(sv.ModelError, match=r"step 2.*well-posed"):
        sv.CentralizedEstimator(model, sv.Box(0, 1)).predict(5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.LFR(IDENTITY, IDENTITY, blocks=[sv.ScalarBlock()]), "blocks make Δ 1 × 1"),
        (lambda: sv.LFR(1, 1, blocks=["full"]), "blocks must be"),
        (lambda: sv.LFR(1, 1, feedthrough=IDENTITY), "feedthrough has shape"),
        (lambda: sv.LFR(1, 1, right_noise=IDENTITY), "right_noise has shape"),
        (lambda: sv.LFR(np.nan, 1), "left has nan"),
        (lambda: sv.LFR.entrywise([[-0.1]]), "radius"),
        (lambda: sv.ScalarBlock(0), "size"),
        (lambda: sv.FullBlock(1, 1.5), "cols"),
    ],
)
def test_errors_name_the_argument(make, message):
    with pytest.raises(sv.ModelError, match=message):
        make()
