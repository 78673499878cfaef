"""Features of a model file, through the commands that are not `run` alone."""

import pytest

import setvalued as sv

MODEL = """
provisional = true
states = ["x"]
constants = { gain = 2.5, unused = 7.0 }
initial = { lower = [0.0], upper = [20.0] }
dynamics = { next = ["x + 0*u1 + v1"], noise = { radius = [0.25] } }
log = { time = "t", inputs = ["u"], truth = ["truth"] }
[[sensors]]
name = "meter"
columns = ["y"]
formulas = ["x + gain*u1"]
noise = { radius = ["r"] }
"""
LINEAR = """
initial = { lower = [0.0], upper = [20.0] }
dynamics = { transition = [[1.0]], noise = { radius = [9.0] } }
log = { inputs = ["u"] }
[[sensors]]
columns = ["y"]
observation = [[1.0]]
input_gain = [[2.5]]
noise = { radius = [0.5] }
"""
LOG = "t,u,y,r,truth\n0,0,10,0.5,10\n1,2,15,0.125,10\n"


def test_compare_takes_each_rows_bound_and_says_provisional(command, folder):
    model = folder.model(MODEL)
    done = command("compare", model, folder.write("log.csv", LOG), "--methods", "window,extended", "-o", "-")
    assert done.status == 0 and "PROVISIONAL" in done.err
    assert float(done.rows[0]["x_half_width"]) == pytest.approx((0.5 + 0.125) / 2, rel=1e-3)
    simulated = command("compare", model)
    assert simulated.status == 2 and "column 'r'" in simulated.err


@pytest.mark.parametrize("name", ["run", "check", "compare"])
def test_a_reading_that_lacks_its_own_input_is_named_by_its_line(command, folder, name):
    done = command(name, folder.model(LINEAR), folder.write("log.csv", LOG.replace("1,2,15", "1,,15")))
    assert done.status == 2 and "line 3: the input 'u' is missing" in done.err and "hold_inputs" in done.err


def test_a_last_row_without_a_reading_needs_no_input(command, folder):
    assert command("run", folder.model(LINEAR), folder.write("log.csv", LOG.replace("2,15", ","))).status == 0


def test_a_refusal_names_flags(command, folder):
    files = folder.model(LINEAR + "outliers = [1, 5]"), folder.write("log.csv", LOG)
    done = command("run", *files, "--method", "centralized")
    assert done.status == 2 and "Use --method window" in done.err


def test_the_report_states_every_feature(command, folder):
    text = MODEL.replace('"t",', '"t", hold_inputs = true,') + "outliers = [1, 5]\nperiod = [360]\ndelay = 1"
    path = folder.path / "report.html"
    files = folder.model(text), folder.write("log.csv", LOG)
    assert command("run", *files, "--report", path, "--check-seconds", 0, "--max-cells", 9).status == 0
    page, listing = path.read_text(encoding="utf-8").split("<h2>The model file")
    for words in (
        "next x = x + 0*u1 + v1",
        "“y” = x + gain*u1 + e1, up to whole periods of 360",
        "u1 is “u”",
        "gain is 2.5",
        "e1 within “r” of 0",
        "1 row late",
        "at most 1 of any 5 consecutive readings",
        "the input has not changed",
        "--max-cells 9",
    ):
        assert words in page
    assert "unused" not in page and "unused" in listing


def test_a_proof_is_not_about_a_model_with_a_delay(command, folder):
    log, proof = folder.write("log.csv", LOG), folder.path / "proof.json"
    assert command("run", folder.model(LINEAR), log, "--proof", proof).status == 0
    done = command("verify", proof, "--model", folder.model(LINEAR + "delay = 1"), "--log", log)
    assert done.status == 1 and "the delay of sensor" in done.err


@pytest.mark.parametrize(("truth", "words"), [("10.1", "row)"), ("10.2", "row: TOO SMALL, first on line 3)")])
def test_check_holds_each_error_against_its_own_rows_bound(command, folder, truth, words):
    log = folder.write("log.csv", LOG.replace("0.125,10", f"0.125,{truth}"))
    assert words in command("check", folder.model(MODEL), log, "--scale", "sensors").out


def test_a_bias_state_starts_from_the_first_bound_that_the_log_states(folder):
    file = sv.load_model(folder.model(MODEL))
    log = sv.read_log(folder.write("log.csv", LOG.replace("10,0.5", ",")), file)
    _, prior = sv.to_kalman(log.model, file.initial, bias=True, measurements=log.measurements)
    assert prior.cov[1, 1] == pytest.approx(0.125**2 / 3)


def test_init_warns_of_a_row_for_each_reading(command, folder):
    log = folder.write("log.csv", "time,sensor,value\n0,a,20\n0,b,3\n1,a,21\n1,b,4\n")
    assert "`where`" in command("init", log, "-o", "-").err
