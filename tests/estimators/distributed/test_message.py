"""Messages read back exactly, and bad ones are refused by name."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.distributed.cases import interval, level, make_case

GOOD = {"format": 1, "kind": "Message", "node": "a", "step": 0, "sets": [{"lower": [0], "upper": [1]}]}


def changed(**fields):
    return json.dumps(GOOD | fields)


def ellipsoid(center, shape_matrix):
    return changed(sets=[{"center": center, "shape_matrix": shape_matrix}])


@pytest.mark.parametrize(
    "region",
    [
        sv.Box([-1e308, 0.1 + 0.2], [5e-324, 1 / 3]),
        sv.Ellipsoid([5e6, 1 / 3], [[1e-300, 1e-151], [1e-151, 2 / 3]]),
        sv.Ellipsoid([1, 2], [[0, 0], [0, 0]]),
        sv.Ellipsoid([1, 2], np.outer([0.1, 0.3], [0.1, 0.3])),
    ],
)
def test_a_message_reads_back_exactly(region):
    message = sv.Message('Süd "1"\n', 2**40, [region, region], Fraction(1_744_026_016_123_456_789, 10**9))
    text = message.to_json()
    assert text.isascii() and "\n" not in text
    assert sv.Message.from_json(text) == sv.Message.from_json(text.encode()) == message
    assert pickle.loads(pickle.dumps(message)) == message


def test_a_message_holds_sets_and_no_measurement():
    text = sv.LocalNode(*level(), "b").step(1.2345).to_json()
    assert list(json.loads(text)) == ["format", "kind", "node", "step", "sets"]
    assert [list(region) for region in json.loads(text)["sets"]] == [["center", "shape_matrix"]]


BAD = {
    "not JSON": [b"\xff\xfe\xfd", "", changed()[:-9], changed().replace('"step"', '"step": 1, "step"')],
    "JSON text or bytes": [GOOD, 7],
    "must be a JSON object": ["[]", changed(sets=[3])],
    "nested too deeply": ["[" * 200_000],
    "size limit of 10,000,000 bytes": [changed() + " " * 10**7],
    "format is missing": ["{}"],
    "format 2.*Upgrade": [changed(format=2)],
    "format must be": [changed(format=True), changed(format="1"), changed(format=0)],
    "kind is 'LocalNode'": [changed(kind="LocalNode")],
    "node must be text": [changed(node=""), changed(node=3)],
    "step must be a whole number": [changed(step=-1), changed(step=1.5), changed(step=10**30)],
    "seconds must be": [changed(seconds=1.5), changed(seconds="1/0"), changed(seconds="1e999999999")],
    "sets must be a list of 1 to 128": [changed(sets=[]), changed(sets=GOOD["sets"] * 129)],
    r"sets\[0\] must be a set": [changed(sets=[{"lower": [0]}])],
    "nothing but numbers": [ellipsoid([value], [[1]]) for value in ("0", None, True, [0])],
    "not finite": [ellipsoid([np.nan], [[1]]), ellipsoid([0], [[np.inf]])],
    "real numbers": [ellipsoid([10**400], [[1]])],
    "empty": [ellipsoid([], [])],
    r"node 'a' for step 0.*sets\[0\].*indefinite": [ellipsoid([0], [[-1]])],
    "not symmetric": [ellipsoid([0, 0], [[1, 0.5], [0, 1]])],
    r"shape_matrix\[0\] must be a list of 1": [ellipsoid([0], [[1, 0]])],
    "lower ≤ upper": [changed(sets=[{"lower": [1], "upper": [0]}])],
    "node 'a' for step 0.*dimension 2, not 1": [ellipsoid([0, 0], [[1, 0], [0, 1]])],
    "its model is continuous": [changed(seconds="3/2")],
    "it is feedback": [changed(node=None)],
}


@pytest.mark.parametrize("complaint", BAD)
def test_a_bad_message_is_refused_and_changes_nothing(complaint):
    center = sv.FusionCenter(*level())
    center.step()
    before = center.to_json()
    for bad in BAD[complaint]:
        with pytest.raises(sv.MessageError, match=complaint):
            center.receive(bad)
        with pytest.raises(sv.MessageError, match=complaint):
            center.step([interval("b", 0, 0, 1), bad])
    assert center.to_json() == before


def test_a_node_takes_only_feedback():
    with pytest.raises(sv.MessageError, match="only the center's feedback"):
        sv.LocalNode(*level(), "b").receive(changed())


def test_the_number_of_nodes_is_limited():
    center = sv.FusionCenter(*level())
    for i in range(1000):
        center.receive(interval(f"node{i}", 0, 0, 1))
    with pytest.raises(sv.MessageError, match="limit of 1,000 nodes"):
        center.receive(changed())


def test_a_set_of_another_instant_is_refused():
    case = make_case("continuous")
    message, center = case.nodes()[0].step(None, time=1.5), case.center()
    center.receive(message)
    with pytest.raises(sv.MessageError, match="its time is 3/2 s, but here that step is at 2 s"):
        center.step(time=2)
    center.discard()
    center.step(time=2)
    with pytest.raises(sv.MessageError, match="its time is 3/2 s"):
        center.receive(message)


@pytest.mark.parametrize(("shape", "size"), [({}, 210), ({"bound": "box"}, 165), ({"weights": "axes"}, 500)])
def test_a_message_takes_the_bytes_that_the_docs_state(shape, size):
    sent = make_case("tracking", steps=51).all_messages(**shape)
    assert np.mean([len(messages[0].to_json()) for messages in sent[1:]]) == pytest.approx(size, rel=0.05)
