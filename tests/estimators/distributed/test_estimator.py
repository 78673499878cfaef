"""DistributedEstimator, against interval arithmetic, lone sensors and simulated truth."""

import numpy as np
import pytest

import setvalued as sv
from setvalued.cli import main
from tests.estimators.distributed.cases import CASES, SHAPES, ends, level, make_case, numbers
from tests.systems import LFR_KINDS, random_system


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_one_state_holds_the_intervals_of_plain_arithmetic(shape, feedback):
    """Sides with their own multipliers reach them."""
    model, initial = level()
    measurements = sv.simulate(model, initial, 10).measurements
    measurements[3], measurements[5, 1] = np.nan, np.nan
    lower, upper = -9.5, 9.5
    estimator = sv.DistributedEstimator(model, initial, feedback=feedback, **SHAPES[shape])
    for row in measurements:
        lower, upper = np.nanmax([lower - 0.5, *(row - 1)]), np.nanmin([upper + 0.5, *(row + 1)])
        estimate = estimator.step(row)
        assert estimate.lower[0] <= lower and upper <= estimate.upper[0]
        assert shape != "sides" or ends(estimate) == pytest.approx([lower, upper], abs=1e-5)


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("seed", range(len(LFR_KINDS)))
def test_no_escape_on_random_systems(seed, feedback):
    model, initial = random_system(seed, LFR_KINDS[seed])
    states, measurements = sv.simulate(model, initial, 10, noise=("boundary", "bias")[feedback], seed=seed)
    options = list(SHAPES.values())[(seed + 2 * feedback) % 4]
    trajectory = sv.DistributedEstimator(model, initial, feedback=feedback, **options).run(measurements)
    assert trajectory.contains(states).all()
    assert all(node.contains(states).all() for node in trajectory.nodes.values())


@pytest.mark.parametrize("name", CASES)
def test_a_node_is_its_sensor_alone_and_the_answer_respects_every_set(name):
    case = make_case(name)
    fused = case.run(sv.DistributedEstimator(case.model, case.initial, weights="axes"))
    assert fused.contains(case.states).all()
    assert tuple(fused.nodes) == case.model.sensor_names
    for sensor, columns, node in zip(
        case.model.sensors, case.model.sensor_slices, fused.nodes.values(), strict=True
    ):
        alone = sv.CentralizedEstimator(case.model.with_sensors([sensor]), case.initial, weights="axes")
        expected = alone.run(case.measurements[:, columns], case.inputs, times=case.times)
        assert list(map(numbers, node)) == list(map(numbers, expected))
    for estimate in fused:
        received = [region for name in sorted(estimate.nodes) for region in estimate.nodes[name].sets]
        assert estimate.sets[case.model.size + 1 :] == tuple(received)
        assert all(
            (s.lower <= estimate.lower).all() and (estimate.upper <= s.upper).all() for s in estimate.sets
        )


@pytest.mark.parametrize("name", ["varying", "limited"])
def test_a_run_can_be_proven(name):
    case = make_case(name, steps=3)
    estimator = sv.DistributedEstimator(case.model, case.initial, feedback=True)
    proven = estimator.run(case.measurements, case.inputs, times=case.times, certify=True)
    assert sv.verify(proven.proof)
    assert proven.radius == pytest.approx(case.run(estimator).radius, rel=1e-3)


def test_the_received_sets_carry_over_to_the_next_step():
    center = sv.FusionCenter(*level())
    estimate = center.step([sv.Message("a", 0, [sv.Box(-1, 1)]), sv.Message("b", 0, [sv.Box(0, 2)])])
    assert estimate.sets[0].upper[0] > 1.3
    assert ends(center.step()) == pytest.approx([-0.5, 1.5], abs=1e-5)


def test_state_bounds_cut_the_answer():
    estimate = sv.DistributedEstimator(*level(state_bounds=sv.Box(0, np.inf))).step([0.2, 0.1, 0.3])
    assert ends(estimate) == pytest.approx([0, 1.1], abs=1e-6)
    assert estimate.lower[0] == estimate.nodes["a"].lower[0] == 0


def test_feedback_bounds_a_node_that_cannot_see_an_unstable_state():
    sensors = [sv.Sensor(row, noise_gain=1) for row in np.eye(2)]
    model, initial = sv.Model(1e6 * np.eye(2), sensors, noise_gain=np.eye(2)), sv.Box([-1, -1], [1, 1])
    fed = sv.DistributedEstimator(model, initial, bound="box", feedback=True).run(np.zeros((60, 2)))
    assert fed.nodes["sensor1"].radius[-1] == pytest.approx([1, 1e6 + 1], rel=1e-4)
    with pytest.raises(sv.UnboundedError, match=r"node 'sensor1'.*feedback"):
        sv.DistributedEstimator(model, initial, bound="box").run(np.zeros((60, 2)))


def test_predict_and_run_leave_the_online_state_alone():
    estimator = sv.DistributedEstimator(*level())
    estimator.step([0, 0.5, 1])
    before = estimator.to_json()
    assert estimator.predict(2).upper[:, 0] == pytest.approx([1.5, 2], abs=1e-5)
    assert estimator.run([[3, 3, 3]]).lower[0, 0] == pytest.approx(2, abs=1e-5)
    assert estimator.to_json() == before


@pytest.mark.parametrize("name", ["tracking", "limited"])
def test_the_program_sums_those_of_the_nodes_and_the_center(name):
    case = make_case(name)
    estimator = sv.DistributedEstimator(case.model, case.initial)
    estimator.step(case.measurements[0])
    value = estimator.program(case.measurements[1]).solve(solver="CLARABEL")
    assert value == pytest.approx(
        sum(s.shape_matrix.trace() / 2 for s in estimator.step(case.measurements[1]).sets), rel=1e-5
    )


def test_clarabel_agrees_and_one_iteration_still_holds_the_state():
    case = make_case("tracking", steps=4)
    newton = case.run(sv.DistributedEstimator(case.model, case.initial))
    clarabel = case.run(sv.DistributedEstimator(case.model, case.initial, solver="clarabel"))
    assert {estimate.solver for estimate in clarabel} == {"clarabel"}
    assert clarabel.radius == pytest.approx(newton.radius, rel=2e-3)
    with pytest.warns(sv.SolverWarning):
        hasty = case.run(sv.DistributedEstimator(case.model, case.initial, solver="newton", max_iterations=1))
    assert hasty.contains(case.states).all()


@pytest.mark.parametrize(
    ("row", "blamed"),
    [([0, 9, 0], ("b",)), ([9, 0, -9], ("a", "c")), ([-1.2, 0, 1.2], ("a", "c"))],
)
def test_a_contradiction_names_its_sensors_and_changes_nothing(row, blamed):
    estimator = sv.DistributedEstimator(*level())
    estimator.step([0, 0, 0])
    before = estimator.to_json()
    with pytest.raises(sv.InconsistentDataError) as caught:
        estimator.step(row)
    assert (caught.value.step, caught.value.sensors) == (1, blamed)
    assert estimator.to_json() == before


def test_sets_that_just_touch_and_exact_sensors_are_no_error():
    assert sv.DistributedEstimator(*level()).step([-1, 0, 1]).contains([0])
    exact = sv.DistributedEstimator(*level(noise=None), feedback=True).run([[2, 2, 2], [2.5, 2.5, 2.5]])
    assert exact.contains([2, 2.5]).all() and exact.radius.max() < 1e-9


def test_a_model_without_sensors_is_predicted():
    model, initial = level()
    estimator = sv.DistributedEstimator(model.with_sensors([]), initial, feedback=True)
    assert estimator.predict(2).upper[:, 0] == pytest.approx([10, 10.5])


def test_feedback_must_be_true_or_false():
    with pytest.raises(sv.ModelError, match="feedback"):
        sv.DistributedEstimator(*level(), feedback="no")


def test_the_command_line_runs_it(tmp_path):
    sensors = "".join(
        f'[[sensors]]\nname = "{name}"\ncolumns = ["{name}"]\nobservation = [[1]]\n'
        "noise = { radius = [1] }\n"
        for name in "ab"
    )
    model, log, table = tmp_path / "model.toml", tmp_path / "log.csv", tmp_path / "bounds.csv"
    model.write_text(
        'states = ["x"]\n[initial]\nradius = [10]\n'
        f"[dynamics]\ntransition = [[1]]\nnoise = {{ radius = [0.5] }}\n{sensors}"
    )
    log.write_text("a,b\n0,1\n1.5,2\n")
    assert (
        main(["run", str(model), str(log), "--method", "distributed", "--bound", "box", "-o", str(table)])
        == 0
    )
    written = np.loadtxt(table, delimiter=",", skiprows=1, usecols=(2, 3))
    assert written == pytest.approx(np.array([[0, 1], [1, 1.5]]), abs=1e-5)
