"""A resumed or unpickled estimator goes on as if nothing had happened."""

import itertools
import json
import os
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.distributed.cases import CASES, level, make_case, numbers
from tests.estimators.distributed.stored_models import (
    FIELD,
    IDLE,
    INITIAL,
    POWERS,
    POWERS_INITIAL,
    STORED,
    automatic_rows,
    take_row,
)

FOLDER = Path(__file__).parent / "stored"
ESTIMATORS = {
    "centralized": (sv.CentralizedEstimator, {"weights": "axes"}),
    "sides": (sv.CentralizedEstimator, {"bound": "box", "max_faulty": 1}),
    "window": (sv.WindowEstimator, {}),
    "window of one": (sv.WindowEstimator, {"window": 1, "max_iterations": 90}),
    "faulty window": (sv.WindowEstimator, {"window": 2, "max_faulty": 1}),
    "all rows": (sv.WindowEstimator, {"window": None}),
    "distributed": (sv.DistributedEstimator, {"bound": "box", "weights": "axes"}),
    "feedback": (sv.DistributedEstimator, {"feedback": True}),
}
PAIRS = [(name, kind) for name in CASES for kind in ESTIMATORS if kind != "all rows" or name in CASES[2:]]


def resumed(owner, model=None):
    return type(owner).from_json(owner.to_json(), model or owner.model)


def unpickled(owner, model=None):
    return pickle.loads(pickle.dumps(owner))


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_an_estimator_saved_before_every_step_gives_the_same_numbers(name, kind):
    case, (cls, options) = make_case(name, steps=6), ESTIMATORS[kind]
    if "max_faulty" in options:
        case.measurements[2, 0] = 1e3
    estimator = cls(case.model, case.initial, **options)
    expected = case.run(estimator)
    for k, row in enumerate(case.measurements):
        estimator = resumed(estimator) if k != 4 else unpickled(estimator)
        assert estimator.next_step == k
        assert numbers(estimator.step(row, **case.motion(k))) == numbers(expected[k])
    assert numbers(case.run(resumed(estimator))[1]) == numbers(expected[1])


def test_a_long_window_resumes_in_its_sparse_form():
    case = make_case("varying", steps=14)
    estimator = sv.WindowEstimator(case.model, case.initial, window=None)
    for k in range(13):
        estimator.step(case.measurements[k], **case.motion(k))
    copies = [resumed(estimator), unpickled(estimator), estimator]
    first, second, expected = (
        numbers(copy.step(case.measurements[13], **case.motion(13))) for copy in copies
    )
    assert first == second == expected


@pytest.mark.parametrize("copy", [resumed, unpickled])
@pytest.mark.parametrize("name", CASES)
def test_nodes_and_the_center_resume_with_messages_late_and_waiting(name, copy):
    case = make_case(name, steps=7)

    def play(interrupt):
        nodes, center, sent, fed = case.nodes(max_age=2), case.center(max_age=2), [], []
        for k in range(7):
            nodes = [interrupt(node, case.model) for node in nodes]
            sent.append(case.messages(nodes, k))
            center.receive(sent[k][0])
            center = interrupt(center, case.model)
            center.step(sent[k - 2] if k > 1 else (), **case.motion(k))
            fed.append(interrupt(center, case.model).feedback())
            nodes[0].receive(fed[k])
            nodes[1].receive(fed[max(k - 1, 0)])
        return sent, fed, [station.to_json() for station in (center, *nodes)]

    assert play(copy) == play(lambda station, model: station)


@pytest.mark.parametrize("copy", [resumed, unpickled])
@pytest.mark.parametrize("kind", STORED)
def test_copies_work_after_a_clarabel_solve(kind, copy):
    cls, model, options = STORED[kind]
    options = {} if kind == "centralized" else options
    owner = cls(model, INITIAL, solver="clarabel", **options)
    take_row(owner, 0)
    twin = copy(owner)
    estimate = take_row(twin, 1)
    assert estimate.solver == "clarabel"
    assert numbers(estimate) == numbers(take_row(owner, 1))


@pytest.mark.parametrize("kind", STORED)
def test_states_of_format_1_still_open(kind):
    cls, model, options = STORED[kind]
    fresh = cls(model, INITIAL, **options)
    expected = [take_row(fresh, k) for k in range(4)][-1]
    estimate = take_row(cls.load(FOLDER / f"{kind}-1.json", model), 3)
    assert estimate.step == 3
    assert [*estimate.lower, *estimate.upper] == pytest.approx([*expected.lower, *expected.upper], abs=1e-3)


@pytest.mark.parametrize("name", FIELD)
def test_stored_states_with_delays_and_cells_still_open(name):
    (cls, model), rows, path = FIELD[name], automatic_rows()[:16], FOLDER / f"{name}-2.json"
    estimator, expected = cls.load(path, model), cls(model, INITIAL).run(rows)[-1]
    assert json.loads(path.read_text())["format"] == 2 and json.loads(estimator.to_json())["format"] == 3
    for row in rows[12:]:
        estimate = (estimator := resumed(estimator)).step(row)
    assert [*estimate.lower, *estimate.upper] == pytest.approx([*expected.lower, *expected.upper], abs=0.01)


def test_a_stored_state_with_an_idle_lfr_still_opens():
    rows, estimator = automatic_rows()[:16], sv.WindowEstimator.load(FOLDER / "idle-2.json", IDLE)
    exact, short = (sv.WindowEstimator(IDLE, INITIAL, window=w).run(rows)[-1] for w in (None, 3))
    for row in rows[12:]:
        found = (estimator := resumed(estimator)).step(row)
    assert (np.diff([short.lower, found.lower, exact.lower], axis=0) > -1e-4).all()
    assert (np.diff([exact.upper, found.upper, short.upper], axis=0) > -1e-4).all()


def test_a_stored_state_of_a_model_with_varying_exponents_still_opens():
    expected = sv.WindowEstimator(POWERS, POWERS_INITIAL).run([1.5, 1.25, 1.125])[2]
    estimate = sv.WindowEstimator.load(FOLDER / "powers-2.json", POWERS).step(1.125)
    assert estimate.step == 2
    assert [*estimate.lower, *estimate.upper] == pytest.approx([*expected.lower, *expected.upper], abs=0.01)


@pytest.mark.parametrize(("then", "now"), list(itertools.permutations([None, 0.5, 1, "row"], 2)))
def test_a_state_goes_on_only_with_the_same_step(then, now):
    text = sv.WindowEstimator(other_level(step=then), sv.Box(0, 1)).to_json()
    sv.WindowEstimator.from_json(text, other_level(step=then))
    with pytest.raises(sv.ModelError, match=f"its step was {then}"):
        sv.WindowEstimator.from_json(text, other_level(step=now))


def test_a_message_of_format_1_still_opens():
    sets = [sv.Ellipsoid([0.1, -2], [[4, 1], [1, 0.5]]), sv.Box([-1, -2.5], [1.5, -1.75])]
    stored = (FOLDER / "message-1.json").read_bytes()
    assert sv.Message.from_json(stored) == sv.Message("radar", 7, sets, Fraction(7, 2))


def other_level(transition=1, names="abc", noise=1, **arguments):
    sensors = [sv.Sensor(1, noise_gain=noise if name == "b" else 1, name=name) for name in names]
    return sv.Model(transition, sensors, **{"noise_gain": 0.5} | arguments)


@pytest.fixture
def saved(tmp_path):
    estimator = sv.WindowEstimator(*level())
    for _ in range(4):
        estimator.step([0, 0.5, 1])
    estimator.save(tmp_path / "state.json")
    return tmp_path / "state.json"


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (other_level(transition=1 + 1e-15), "its dynamics"),
        (other_level(transition=lambda k: 1 + (k == 2)), "its dynamics"),
        (other_level(noise_gain=0.4), "its dynamics"),
        (other_level(uncertainty=sv.LFR(1, 0.1)), "its dynamics"),
        (other_level(input_gain=1), "its input_gain"),
        (other_level(state_bounds=sv.Box(0, 9)), "its state_bounds"),
        (other_level(noise=2), "sensor 'b' differs"),
        (other_level(names="acb"), "its sensor_names"),
        (make_case("tracking").model, "its states"),
        (make_case("continuous").model, "it was discrete"),
    ],
)
def test_another_model_is_refused_by_its_part(saved, model, complaint):
    with pytest.raises(sv.FileError, match=f"state.json.*another model.*{complaint}"):
        sv.WindowEstimator.load(saved, model)


def varying(part, odd, base=()):
    """Return a model in which one argument is doubled at the `odd` steps, and tripled at those of `base`."""

    def value(k):
        return 2 if k in odd else 3 if k in base else 1

    own = {part.removeprefix("sensor "): value} if part.startswith("sensor") else {}
    sensor = sv.Sensor(**{"observation": 1, "noise_gain": 1, "input_gain": 1, "name": "a"} | own)
    arguments = {"transition": 1, "noise_gain": 1, "input_gain": 1} | ({} if own else {part: value})
    return sv.Model(sensors=[sensor], **arguments)


@pytest.mark.parametrize("base", [(), (1, 2, 4)])
@pytest.mark.parametrize(
    "part",
    [
        "transition",
        "noise_gain",
        "input_gain",
        "sensor observation",
        "sensor noise_gain",
        "sensor input_gain",
    ],
)
def test_a_model_is_refused_just_if_it_differs_at_a_step_that_was_used(part, base):
    estimator = sv.CentralizedEstimator(varying(part, (), base), sv.Box(-1, 1))
    for k in range(7):
        estimator.step(0, 0, input=0)
        estimator = resumed(estimator) if k % 3 == 1 else estimator
    assert resumed(estimator.restarted()).next_step == 0
    for odd in range(9):
        if odd < 6 + part.startswith("sensor"):
            with pytest.raises(sv.ModelError, match="another model"):
                resumed(estimator, varying(part, [odd], base))
        else:
            assert resumed(estimator, varying(part, [odd], base)).next_step == 7


def test_saving_looks_only_at_new_steps_and_none_before_joining():
    seen = []
    center = sv.FusionCenter(sv.Model(lambda k: seen.append(k) or 1, [], noise_gain=1), sv.Box(0, 9))
    center.join(sv.Message("a", 10**9, [sv.Box(4, 6)]))
    for k in range(10**9, 10**9 + 9):
        center.step(())
        seen.clear()
        center.to_json()
        assert set(seen) == {0, k}
    with pytest.raises(sv.ModelError, match="its dynamics differ"):
        resumed(center, sv.Model(lambda k: 1 + (k == 10**9), [], noise_gain=1))


def test_an_equal_model_and_another_layout_are_accepted(saved):
    text = json.dumps(json.loads(saved.read_text()), indent=2, sort_keys=True).replace("\n", "\r\n")
    assert sv.WindowEstimator.from_json(text, other_level()).to_json() == saved.read_text().strip()


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda text: text.replace('"format":3', '"format":4'), "format 4.*Upgrade"),
        (lambda text: text.replace("WindowEstimator", "LocalNode"), "'LocalNode', not 'WindowEstimator'"),
        (lambda text: text.replace('"lower":[', '"lower":[0,', 1), "damaged.*checksum"),
        (lambda text: text.replace('"lower":[', '"lower":[NaN,', 1), "damaged.*checksum"),
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[" * 200_000, "nested"),
    ],
)
def test_a_spoiled_file_is_refused(saved, spoil, complaint):
    saved.write_text(spoil(saved.read_text()))
    with pytest.raises(sv.FileError, match=f"state.json.*{complaint}"):
        sv.WindowEstimator.load(saved, other_level())
    with pytest.raises(sv.ModelError, match=complaint):
        sv.WindowEstimator.from_json(saved.read_text(), other_level())


def test_no_changed_byte_goes_unnoticed(saved):
    data, model = saved.read_bytes().strip(), other_level()
    for at in np.random.default_rng(0).choice(len(data), 300):
        spoiled = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        try:
            estimator = sv.WindowEstimator.from_json(spoiled, model)
        except sv.ModelError:
            continue
        assert estimator.to_json().encode() == data  # The last of 17 digits may name the same float.


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(sv.FileError, match=r"No space left.*unchanged"):
        sv.WindowEstimator(*level()).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_bad_paths_and_arguments_are_named(saved):
    with pytest.raises(sv.FileError, match="cannot be read"):
        sv.WindowEstimator.load(saved.with_name("absent.json"), other_level())
    with pytest.raises(sv.FileError, match="could not be written"):
        sv.WindowEstimator(*level()).save(saved.parent / "absent" / "state.json")
    with pytest.raises(sv.ModelError, match="path must be"):
        sv.WindowEstimator.load(other_level(), saved)
