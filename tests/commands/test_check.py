import re

from tests.files.samples import LOG, model_text

CLASH = LOG.replace("19.625,19.5", "19.625,21.625")


def test_a_log_that_fits(command, folder):
    status, out, _ = command("check", folder.model(), folder.write("log.csv", LOG))
    assert status == 0 and "4 rows fit" in out and "the true bounds can be larger" in out
    assert "smallest scale is 0.5," in out and "on line 2 (step 0)" in out


def test_the_reported_bounds_make_a_contradicted_log_run(command, folder):
    log = folder.write("log.csv", CLASH)
    status, out, _ = command("check", folder.model(), log)
    assert status == 1 and "Process bound: no scale is enough" in out and "on line 4 (step 2)" in out
    inner, outer = re.findall(r"radius at least ([\d.]+)", out)
    assert (inner, outer) == ("0.6667", "1.334")
    widened = model_text().replace("radius = [0.5]", f"radius = [{inner}]").replace("= [1.0]", f"= [{outer}]")
    assert command("run", folder.model(widened), log).status == 0


def test_one_sensor_or_the_process_alone(command, folder):
    files = folder.model(), folder.write("log.csv", CLASH)
    out = command("check", *files, "--sensor", "outer").out
    assert "'outer': radius at least 1.5 " in out and "Process" not in out
    assert "Sensor bounds" not in command("check", *files, "--scale", "process").out
    status, _, err = command("check", *files, "--sensor", "outter")
    assert status == 2 and "Did you mean 'outer'?" in err


def test_real_errors(command, folder):
    out = command("check", folder.model(log='truth = ["outer"]'), folder.write("log.csv", LOG)).out
    assert "'inner', column 'inner (°C)': -0.75 to +0.125 (stated: -0.5 to +0.5: TOO SMALL)" in out
    assert "'outer', column 'outer': +0 to +0 (stated: -1 to +1)" in out


def test_model_error_is_searched_and_says_so(command, folder):
    model = folder.model(sensor="uncertainty = { entrywise = [[0.1]] }")
    status, out, _ = command("check", model, folder.write("log.csv", CLASH), "--scale", "sensors")
    assert status == 0 and "show no contradiction" in out and "bisection" in out


def test_a_log_that_was_not_shown_to_fit_is_not_said_to(command, folder, monkeypatch):
    monkeypatch.setattr("setvalued.diagnosis.bracket.SLACKS", ())
    out = command("check", folder.model(), folder.write("log.csv", LOG), "--scale", "sensors").out
    assert "4 rows show no contradiction" in out
