"""Flows against solutions in closed form."""

import json

import numpy as np
import pytest
from scipy.integrate import quad, quad_vec
from scipy.linalg import expm

import setvalued as sv
from setvalued.cli import main
from setvalued.enclosure.flow import WEIGHTS
from setvalued.horizon.branch_solver import BranchSolver
from tests.everyday import within


def reached(model, initial, times, **keywords):
    return sv.WindowEstimator(model, initial).run(np.empty((len(times), 0)), times=times, **keywords)


def assert_near_exact(bounds, lower, upper, ratio):
    assert (bounds.lower <= lower).all()
    assert (bounds.upper >= upper).all()
    assert (bounds.upper - bounds.lower <= ratio * (np.array(upper) - lower)).all()


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize("gaps", [1, 8])
def test_noise_may_switch_within_a_gap(gaps, certify):
    """Over a whole turn, a held force moves a spring nowhere. One that switches moves it by 4."""
    spring = sv.ODEModel(lambda x, u, v: [x[1], v[0] - x[0]], [], states=2, noise=within(1))
    end = reached(spring, within(0, 0), np.linspace(0, 2 * np.pi, gaps + 1), certify=certify)[-1]
    exact = quad(lambda t: abs(np.sin(t)), 0, 2 * np.pi)[0] - 1e-9
    assert_near_exact(end, [-exact] * 2, [exact] * 2, 1.7)


def test_logistic_growth():
    times, model = np.arange(20) / 4, sv.ODEModel(lambda x, u, v: x * (1 - x), [], states=1)
    lower, upper = ((1 / (1 + (1 / x - 1) * np.exp(-times)))[:, None] for x in (0.125, 0.25))
    assert_near_exact(reached(model, sv.Box(0.125, 0.25), times), lower + 1e-15, upper - 1e-15, 1.25)


def test_a_valve_is_not_excluded_as_it_is_by_eulers_method():
    gauge = sv.Sensor([[1, 0]], noise=within(0.005))
    tank, times = sv.ODEModel(lambda x, u, v: [-x[1] * np.sqrt(x[0]), 0], [gauge], states=2), np.arange(12)
    end = sv.WindowEstimator(tank, sv.Box([3, 0.05], [5, 0.6])).run((2 - 0.125 * times) ** 2, times=times)[-1]
    assert 0.248 < end.lower[1] < 0.25 < end.upper[1] < 0.252


@pytest.mark.parametrize("certify", [False, True])
def test_model_error_of_a_continuous_model(certify):
    model, times = sv.ContinuousModel(-1, [], uncertainty=sv.LFR(0.25, 1)), np.arange(6) / 2
    bounds = reached(model, sv.Box(1, 2), times, certify=certify)[1:]
    assert_near_exact(bounds, np.exp(-1.25 * times[1:, None]), 2 * np.exp(-0.75 * times[1:, None]), 1.25)


def test_a_solution_that_blows_up_is_reported():
    model = sv.ODEModel(lambda x, u, v: x**2, [], states=1)
    assert reached(model, sv.Box(0.9, 1), [0, 0.5]).upper[-1, 0] >= 2
    with pytest.raises(sv.UnboundedError, match="blows up"):
        reached(model, sv.Box(0.9, 1), [0, 0.5, 1.2])


def test_a_stiff_system_works_or_is_refused_by_name(monkeypatch):
    def lag(rate):
        return sv.ODEModel(lambda x, u, v: [rate * (x[1] - x[0]), -x[1]], [], states=2)

    end = reached(lag(100), sv.Box([0, 0.9], [1, 1.1]), [0, 0.5, 1])[-1]
    exact = np.outer([0.9, 1.1], [100 / 99, 1]) / np.e
    assert_near_exact(end, *exact, 1.5)
    with pytest.raises(sv.SetValuedError, match="stiff"):
        reached(lag(1e7), sv.Box([0, 0.9], [1, 1.1]), [0, 0.5, 1])
    monkeypatch.setattr("setvalued.models.ode.MAX_SUBSTEPS", 64)
    with pytest.raises(sv.ModelError, match="stiff"):
        sv.simulate(lag(1e9), [0, 1], 2, times=[0, 1])


def test_the_weights_bound_the_departure_of_a_noise_from_its_mean():
    for k, weight in enumerate(WEIGHTS):
        exact = quad(lambda t, k=k: abs(t**k - 1 / (k + 1)), 0, 1, points=[(k + 1) ** (-1 / max(k, 1))])[0]
        assert exact - 1e-15 <= weight < exact + 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_a_thermal_network_with_fast_and_slow_nodes(seed):
    """A gap takes hundreds of substeps, so the older generators are boxed several times."""
    rng = np.random.default_rng(seed)
    links, speeds = rng.uniform(0.2, 1, (3, 3)), [[rng.uniform(30, 100)], [rng.uniform(1, 10)], [0.3]]
    A, G = speeds * (links - np.diag(links.sum(axis=1) + 0.1)), rng.normal(size=(3, 2))
    model = sv.ODEModel(lambda x, u, v: A @ x + G @ v, [], states=3, noise=within(1, 1))
    end = reached(model, sv.Box([0.9] * 3, [1.1] * 3), [0, 1])[-1]
    reach = quad_vec(lambda t: np.abs(expm(A * t) @ G).sum(axis=1), 0, 1, epsrel=1e-6)[0]
    assert_near_exact(end, 0.9 * expm(A).sum(axis=1) - reach, 1.1 * expm(A).sum(axis=1) + reach, 1.2)


def test_the_constants_of_a_motor_whose_current_settles_within_a_row():
    def motor(x, u, v):  # the current, the speed, the resistance, and the motor's constant
        return [2000 * (u[0] - x[2] * x[0] - x[3] * x[1]), 500 * x[3] * x[0] - x[1], 0, 0]

    meters, times = sv.Sensor(np.eye(4)[:2], noise=within(0.1, 1)), np.arange(12) / 100
    model, volts = sv.ODEModel(motor, [meters], states=4, inputs=1), np.resize([12, -6, 4], len(times))
    truth, rows = sv.simulate(model, [0, 0, 1.2, 0.1], len(times), inputs=volts, times=times)
    bounds = sv.WindowEstimator(model, sv.Box([-1, -5, 0.5, 0.05], [1, 5, 2, 0.2])).run(
        rows, volts, times=times
    )
    assert bounds.contains(truth).all()
    assert (bounds.radius[-1, 2:] < [0.02, 0.005]).all()


def test_a_lost_flow_is_split_on_the_states_that_bend_its_rates(monkeypatch):
    def binding(x, u, v):  # free and bound, how fast they bind, and a state that plays no part
        flux = x[2] * x[0] * (1 - x[1]) - 10 * x[1]
        return [-flux, flux, 0, 0]

    def watched(solver, branch, row, state):
        split.add(state if branch.report[0, 0] == np.inf else None)
        return branch.halves(row, state)

    split, model = set(), sv.ODEModel(binding, [], states=4)
    monkeypatch.setattr(BranchSolver, "halves", watched)
    end = reached(model, sv.Box([0.8, 0, 5, -1], [1.2, 0.01, 40, 1]), [0, 1])[-1]
    assert end.contains([0.5, 0.5, 20, 0]) and 2 in split and 3 not in split


def test_the_checker_follows_the_equation_itself(tmp_path):
    model = sv.ODEModel(lambda x, u, v: -x + v, [], states=1, noise=within(0.1))
    reached(model, sv.Box(1, 2), [0, 1, 2], certify=True).proof.save(path := tmp_path / "proof.json")
    forged = json.loads(path.read_text())
    forged["steps"][-1]["upper"] = [2 / np.e**2]  # It leaves out the noise.
    path.write_text(json.dumps(forged))
    with pytest.raises(sv.ProofError, match="tep 2"):
        sv.verify(path)


PENDULUM = """
states = ["angle", "rate", "length"]
initial = { lower = [0.8, -0.1, 0.7], upper = [1.2, 0.1, 1.3] }
[dynamics]
continuous = true
rates = ["rate", "-9.81/length*sin(angle) + v1", "0"]
noise = { radius = [0.1] }
[[sensors]]
columns = ["angle"]
formulas = ["angle"]
noise = { radius = [0.02] }
[log]
time = "t"
"""


def test_rates_in_a_model_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(PENDULUM)
    model, times = sv.load_model("m.toml").model, np.arange(6) / 8
    truth, rows = sv.simulate(model, [1, 0, 0.9], len(times), times=times, noise="boundary")
    np.savetxt("log.csv", np.c_[times, rows], delimiter=",", header="t,angle", comments="")
    assert main(["run", "m.toml", "log.csv", "-o", "out.csv", "--proof", "p.json", "--report", "r.html"]) == 0
    assert "rate of rate = -9.81/length" in (tmp_path / "r.html").read_text()
    assert main(["verify", "p.json", "--model", "m.toml", "--log", "log.csv", "--table", "out.csv"]) == 0
    bounds = sv.verify("p.json")
    assert ((bounds.lower <= truth) & (truth <= bounds.upper)).all()
    assert bounds.upper[-1][2] - bounds.lower[-1][2] < 0.15
    assert main(["check", "m.toml", "log.csv"]) == 0
    assert main(["compare", "m.toml", "log.csv"]) == 0
    assert "extended" in capsys.readouterr().out


def test_a_saved_flow_is_not_taken_for_a_map(tmp_path):
    def decay(x, u, v, dt=None):
        return -x / 2

    estimator = sv.WindowEstimator(sv.ODEModel(decay, [], states=1), sv.Box(1, 2))
    estimator.step([], time=0)
    estimator.save(tmp_path / "state")
    resumed = sv.WindowEstimator.load(tmp_path / "state", estimator.model)
    assert resumed.step([], time=1).upper == estimator.step([], time=1).upper
    with pytest.raises(sv.SetValuedError, match="another model"):
        sv.WindowEstimator.load(tmp_path / "state", sv.NonlinearModel(decay, [], states=1, time_unit="s"))


@pytest.mark.parametrize("certify", [False, True])
def test_a_tank_may_start_empty_with_its_pump_off(certify):
    gauge = sv.Sensor(1, noise=sv.Box(-0.1, 0.1))
    tank = sv.ODEModel(lambda x, u, v: [u[0] - np.sqrt(x[0]) / 2], [gauge], states=1, inputs=1)
    bounds = sv.WindowEstimator(tank, sv.Box(0, 0)).run([0] * 3, [0, 0], times=[0, 1, 2], certify=certify)
    assert bounds[2].contains([0]) and bounds.radius.max() < 0.06
