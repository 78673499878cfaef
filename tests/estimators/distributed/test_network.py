"""Nodes and the center, on networks good and bad."""

import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.distributed.cases import CASES, SHAPES, ends, interval, level, make_case, numbers


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", CASES)
def test_the_halves_give_the_numbers_of_the_whole(name, shape, feedback):
    case, options, rng = make_case(name, steps=6), SHAPES[shape], np.random.default_rng(1)
    whole = case.run(sv.DistributedEstimator(case.model, case.initial, feedback=feedback, **options))
    nodes, center = case.nodes(**options), case.center(**options)
    for k, expected in enumerate(whole):
        texts = [message.to_json() for message in case.messages(nodes, k)]
        rng.shuffle(texts)
        estimate = center.step(texts, **case.motion(k))
        assert numbers(estimate) == numbers(expected)
        for node in nodes:
            assert numbers(node.estimate) == numbers(expected.nodes[node.name])
            assert estimate.nodes[node.name].sets == node.estimate.sets
            if feedback:
                assert node.receive(center.feedback().to_json()) == "on time"


def deliveries(rng):
    """Return the delays of a message's copies. One in ten each is lost, late and doubled."""
    late = int(rng.integers(1, 6))
    return [[], [late], [0, late - 1], [0]][rng.choice(4, p=[0.1, 0.1, 0.1, 0.7])]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", CASES)
def test_no_escape_with_three_in_ten_messages_lost_late_or_doubled(name, shape):
    seed = list(SHAPES).index(shape)
    case, options, rng = make_case(name, 25, seed), SHAPES[shape], np.random.default_rng([seed, len(name)])
    nodes, center = case.nodes(max_age=3, **options), case.center(max_age=3, **options)
    up, down = defaultdict(list), defaultdict(list)
    for k, state in enumerate(case.states):
        for message in case.messages(nodes, k):
            for delay in deliveries(rng):
                up[k + delay].append(message.to_json())
        assert center.step(up.pop(k, []), **case.motion(k)).contains(state)
        for node in nodes:
            for delay in deliveries(rng):
                down[k + delay].append((node, center.feedback().to_json()))
        for node, text in down.pop(k, []):
            node.receive(text)
        assert all(node.estimate.contains(state) for node in nodes)
    assert sum(station.tally["late"] for station in (center, *nodes)) > 0
    assert sum(station.tally["duplicate"] for station in (center, *nodes)) > 0


@pytest.mark.parametrize("name", CASES)
def test_late_and_early_messages_end_in_the_numbers_of_punctual_ones(name):
    case = make_case(name, steps=6)
    sent = case.all_messages()
    punctual, troubled = case.center(), case.center(max_age=5)
    assert troubled.receive(sent[5][0]) == "early"
    for k, messages in enumerate(sent):
        punctual.step(messages, **case.motion(k))
        troubled.step(messages[1:], **case.motion(k))
        if k == 4:
            assert [troubled.receive(sent[j][0]) for j in (2, 0, 4, 1, 3)] == ["late"] * 5
    assert numbers(troubled.estimate) == numbers(punctual.estimate)


@pytest.mark.parametrize("name", ["tracking", "continuous"])
def test_late_feedback_ends_in_the_numbers_of_punctual_feedback(name):
    case = make_case(name, steps=5)
    punctual, troubled, center, held_up = case.nodes(), case.nodes(max_age=4), case.center(), []
    for k in range(5):
        center.step(case.messages(punctual, k), **case.motion(k))
        case.messages(troubled, k)
        held_up.append(center.feedback())
        punctual[0].receive(held_up[-1])
    assert numbers(troubled[0].estimate) != numbers(punctual[0].estimate)
    assert [troubled[0].receive(held_up[k]) for k in (1, 4, 0, 3, 2)] == ["late", "on time", *["late"] * 3]
    assert troubled[0].message() == punctual[0].message()


def test_every_verdict():
    center = sv.FusionCenter(*level(), bound="box", max_age=2)
    for _ in range(3):
        center.step()
    offered = [
        (interval("a", 0, 0, 0), "too old"),
        (interval("a", 1, 0, 2), "late"),
        (interval("a", 1, 0, 2), "duplicate"),
        (interval("a", 1, 0, 1), "conflict"),
        (interval("a", 3, 1, 9), "on time"),
        (interval("b", 5, -9, 2), "early"),
        (interval("b", 6, 0, 0), "too early"),
    ]
    assert [center.receive(message) for message, _ in offered] == [verdict for _, verdict in offered]
    assert center.tally == {verdict: 1 for _, verdict in offered}
    seen = [ends(center.estimate)] + [ends(center.step()) for _ in range(4)]
    assert np.allclose(seen, [[-0.5, 2.5], [1, 3], [0.5, 3.5], [0, 2], [-0.5, 2.5]], atol=1e-6)


def test_max_age_zero_takes_only_punctual_messages():
    center = sv.FusionCenter(*level(), max_age=0)
    assert list(center.step(interval("a", 0, 0, 1)).nodes) == ["a"]
    verdicts = [center.receive(interval("b", step, 0, 1)) for step in range(3)]
    assert verdicts == ["too old", "on time", "too early"]


def test_memory_stays_bounded():
    center, node, sizes = sv.FusionCenter(*level(), max_age=3), sv.LocalNode(*level(), "a", max_age=3), []
    for k in range(100):
        center.step([node.step(0), interval(f"visitor{k}", k + 2, -5, 5), interval("z", k + 10**6, -5, 5)])
        node.receive(center.feedback())
        sizes.append(len(center.to_json()) + len(node.to_json()))
    assert max(sizes[50:]) < 1.1 * sizes[15]


@pytest.mark.parametrize("name", ["tracking", "varying", "continuous"])
def test_one_node_falls_silent_and_another_joins(name):
    case = make_case(name, steps=16)
    (first, second, *_), center = case.nodes(), case.center()
    for k, state in enumerate(case.states):
        if k == 9:
            second.join(center.feedback().to_json())
            assert (second.next_step, second.estimate) == (9, None)
        node, sensor = (first, 0) if k < 6 else (second, 1)
        reading = case.measurements[k, case.model.sensor_slices[sensor]]
        messages = [] if 6 <= k < 9 else [node.step(reading, **case.motion(k))]
        estimate = center.step(messages, **case.motion(k))
        assert estimate.contains(state)
        assert list(estimate.nodes) == [message.node for message in messages]


def test_a_center_can_start_anew_from_a_node():
    center = sv.FusionCenter(*level(), bound="box")
    center.join(interval("a", 700, 30, 32))
    assert center.receive(interval("b", 700, 30, 31)) == "too old"
    estimate = center.step(interval("a", 701, 31, 40))
    assert (estimate.step, ends(estimate)) == (701, pytest.approx([31, 32.5]))
    with pytest.raises(sv.MessageError, match="no point in common"):
        center.join(sv.Message("a", 3, [sv.Box(0, 1), sv.Box(2, 3)]))


def test_a_contradiction_changes_nothing_and_can_be_discarded():
    center = sv.FusionCenter(*level())
    center.step()
    center.receive(interval("a", 1, 5, 6))
    before, others = center.to_json(), [interval("b", 1, 0, 1), interval("c", 1, -9, 9)]
    with pytest.raises(sv.InconsistentDataError, match="'a' and 'b' contradict each other") as caught:
        center.step(others)
    assert (caught.value.step, center.to_json()) == (1, before)
    center.discard("a")
    assert ends(center.step(others)) == pytest.approx([0, 1], abs=1e-6)

    before = center.to_json()
    with pytest.raises(sv.InconsistentDataError, match="late sets of sensor 'd'") as caught:
        center.receive(interval("d", 0, 8, 9))
    assert (caught.value.sensors, center.to_json()) == (("d", "b"), before)
    center.discard()
    assert center.to_json() == before


def test_a_node_refuses_a_reading_or_feedback_that_cannot_be():
    node = sv.LocalNode(*level(), "b")
    node.step(0)
    with pytest.raises(sv.InconsistentDataError, match="Step 1: sensor 'b'"):
        node.step(5)
    node.receive(interval(None, 0, 5, 6))
    with pytest.raises(sv.InconsistentDataError, match="'b' contradicts the fused sets"):
        node.step(0)
    node.discard()
    assert node.step(0).step == 1


def test_a_node_keeps_its_own_sensor_only_and_the_center_none():
    model, initial = level()
    assert sv.LocalNode(model, initial, "b").model.sensor_names == ("b",)
    assert sv.LocalNode(model.with_sensors(model.sensors[2]), initial).name == "c"
    assert sv.FusionCenter(model, initial).model.sensors == ()


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda model, initial: sv.LocalNode(model, initial), "from 'a', 'b', 'c'"),
        (lambda model, initial: sv.LocalNode(model.with_sensors([]), initial), "needs a sensor"),
        (lambda model, initial: sv.LocalNode(model, initial, "a").step([1, 2, 3]), "length 1"),
        (lambda model, initial: sv.LocalNode(model, initial, "a").message(), "Call step first"),
        (lambda model, initial: sv.FusionCenter(model, initial).feedback(), "Call step first"),
        (lambda model, initial: sv.FusionCenter(model, initial, max_age=-1), "max_age"),
        (lambda model, initial: sv.FusionCenter(model, initial, weights=np.ones((128, 1))), "too many rows"),
        (lambda model, initial: sv.FusionCenter(initial, model), "model must be"),
    ],
)
def test_misuse_is_named(call, complaint):
    with pytest.raises(sv.ModelError, match=complaint):
        call(*level())


def test_the_example_survives_a_killed_process(tmp_path):
    example = Path(__file__).parents[3] / "examples" / "sensors_in_processes.py"
    done = subprocess.run(
        [sys.executable, example], capture_output=True, text=True, cwd=tmp_path, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert all(words in done.stdout for words in ("has resumed", "50 of 50", "are the same as"))
