import numpy as np
import pytest

import setvalued as sv
from tests.commands.test_init import LOGS
from tests.files.samples import real_log

RANDOM = np.random.default_rng(0)
EVEN, UNEVEN = np.arange(120) / 2, np.cumsum(RANDOM.uniform(0.02, 0.3, 120))
POWER = np.repeat([0.0, 4, 1, 3, 0, 2], 20)
HEAT = 20 + np.convolve(POWER, [0, *0.9 ** np.arange(120)])[:120] + RANDOM.uniform(-0.1, 0.1, 120)


def table(folder, times, **columns):
    rows = np.column_stack([times, *columns.values()]).tolist()
    return folder.write("log.csv", "\n".join(",".join(map(str, row)) for row in [["time", *columns], *rows]))


@pytest.mark.parametrize("motion", ["velocity", "acceleration"])
@pytest.mark.parametrize(
    "name", ["plain", "equal stamps in nanoseconds", "date and time", "one row", "no header"]
)
def test_a_motion_runs_on_small_logs(command, folder, motion, name):
    log = folder.write("log.csv", LOGS[name][0])
    assert command("run", folder.model(command("init", log, "--motion", motion).out), log).status == 0


@pytest.mark.parametrize(("motion", "ends"), [("velocity", 2), ("acceleration", 3)])
def test_a_motion_bounds_the_true_rates(command, folder, motion, ends):
    readings = 1e6 + 5 * np.sin(UNEVEN / 2) + np.random.default_rng(1).uniform(-0.05, 0.05, 120)
    readings[:3] = np.nan
    log = table(folder, UNEVEN, **{"x (m)": readings})
    model = folder.model(command("init", log, "--motion", motion).out)
    file, result = sv.load_model(model), command("run", model, log)
    assert file.provisional and file.units == ("m", "m/s", "m/s²")[:ends] and "Note" not in result.err
    lower, upper = (side[:, 0] for side in result.bounds("x_rate"))
    rate = 2.5 * np.cos(UNEVEN / 2)
    assert ((lower <= rate) & (rate <= upper)).all() and np.median(upper - lower) < 2.5


def test_a_fitted_file_is_the_model_of_identify(command, folder):
    log = table(folder, EVEN, power=POWER, heat=HEAT)
    status, text, err = command("init", log, "--inputs", "power", "--fit", 1)
    assert status == 0 and "passed its test on the last 40 rows" in err and "margin of 1.5" in text
    file, fit = sv.load_model(folder.model(text)), sv.identify(HEAT, POWER, order=1)
    assert (file.provisional, file.model.states, file.layout.step) == (True, ("heat",), 0.5)
    assert file.model.transition == fit.model.transition == pytest.approx(0.9, abs=0.01)
    assert file.model.noise.center == pytest.approx(2, abs=0.2)
    np.testing.assert_array_equal(sv.read_log(log, file).measurements[:, 0], HEAT)
    assert command("run", folder.path / "model.toml", log).status == 0


def test_inputs_are_no_states(command, folder):
    log = table(folder, EVEN, power=np.where(np.arange(120) % 20, np.nan, POWER), heat=HEAT)
    log.write_text(log.read_text().replace("nan", ""))
    assert "--help" in command("init", log, "--inputs", "power").err
    model = folder.model(command("init", log, "--inputs", "power", "--hold-inputs").out)
    assert sv.load_model(model).model.states == ("heat",) and "PROVISIONAL" in command("run", model, log).err


@pytest.mark.parametrize(
    ("times", "flags", "words"),
    [
        (UNEVEN, "--fit 1", "--motion"),
        (EVEN, "--fit 1 --inputs fixed", "'fixed' never changes"),
        (EVEN, "--fit 1 --columns heat --inputs heat", "both"),
        (EVEN, "--inputs heat fixed", "no column is left"),
        (EVEN, "--inputs haet", "Did you mean"),
        (EVEN, "--fit 1 --motion velocity", "not allowed"),
        (EVEN, "--margin 2", "--fit"),
    ],
)
def test_refusals(command, folder, times, flags, words):
    status, out, err = command("init", table(folder, times, heat=HEAT, fixed=EVEN * 0), *flags.split())
    assert (status, out) == (2, "") and words in err


def test_the_heaters_forecast_is_far_narrower_than_the_plain_starters(command, folder):
    path, widths = real_log("heaters")[1], []
    for flags in ([], ["--fit", 2]):
        result = command("init", path, "--inputs", "Heater 1 (%)", "Heater 2 (%)", *flags)
        file = sv.load_model(folder.model(result.out))
        log, estimator = sv.read_log(path, file), sv.WindowEstimator(file.model, file.initial)
        for k in range(400, 450):
            estimator.step(log.measurements[k], log.inputs[k - 1] if k > 400 else None)
        widths.append(estimator.predict(30, log.inputs[449:479]).radius[-1, :: file.model.size // 2])
    assert "passed its test" in result.err and (widths[1] < widths[0] / 2).all()
