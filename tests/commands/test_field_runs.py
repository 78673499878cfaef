import io
import sys

import numpy as np
import pytest

from setvalued import Trajectory
from tests.files.samples import DISCRETE, LOG, model_text

JUMPS = "time,inner (°C),outer\n0,20,\n1,30,\n2,30.5,\n3,99,\n4,10,\n"
RESTART = "[restart]\nlower = [0]\nupper = [50]\n"


def test_keep_going(command, folder):
    log = folder.write("log.csv", JUMPS)
    outcome = command("run", folder.model(model_text() + RESTART), log, "--keep-going")
    assert outcome.status == 1 and "2 contradictions" in outcome.err
    right = [[0, 0, 19.5, 20.5], [1, 1, 29.5, 30.5], [2, 1, 30, 30.75], [3, 2, 0, 50], [4, 2, 9.5, 10.5]]
    np.testing.assert_allclose(
        outcome.numbers("step", "segment", "level_lower", "level_upper"), right, atol=1e-9
    )
    assert "[restart]" in command("run", folder.model(), log, "--keep-going").err
    assert "no proof" in command("run", folder.model(), log, "--keep-going", "--proof", folder.path / "p").err


@pytest.mark.parametrize(("last", "pieces"), [(4.3, 1), (60, 2)])
def test_a_band_breaks_at_a_long_gap(last, pieces):
    times = [0, 1, 2.1, 3, last, last + 1]
    bounds = Trajectory.from_bounds(np.zeros((6, 1)), np.ones((6, 1)), states=["x"], times=times)
    assert len(bounds.plot().axes[0].collections[0].get_paths()) == pieces


def test_a_restart_keeps_each_rows_bound_and_input(command, folder):
    text = model_text(dynamics=DISCRETE + "\ninput_gain = [[1]]", log='inputs = ["u"]').replace(
        "[0.5]", '["e"]'
    )
    log = folder.write("log.csv", "inner (°C),outer,e,u\n20,,1,0\n30,,2,5\n,,,0\n")
    outcome = command("run", folder.model(text + RESTART), log, "--keep-going")
    np.testing.assert_allclose(outcome.numbers("level_upper").ravel(), [21, 32, 37.25])


def test_each_row_is_written_before_the_next_is_read(command, folder, monkeypatch):
    table, lines, written = folder.path / "bounds.csv", LOG.encode().splitlines(keepends=True), []

    class Source(io.RawIOBase):
        def readable(self):
            return True

        def readinto(self, buffer):
            written.append(table.read_text().count("\n") if table.exists() else 0)
            line = lines.pop(0) if lines else b""
            buffer[: len(line)] = line
            return len(line)

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(Source())))
    assert command("run", folder.model(), "-", "-o", table).status == 0
    assert written[:6] == [0, 0, 2, 3, 4, 5]
    stored = command("run", folder.model(), folder.write("log.csv", LOG))
    assert table.read_text() == stored.out and "1.5 s in all, with a usual step of 0.5 s" in stored.err


@pytest.mark.parametrize(
    ("header", "stamps", "time"),
    [
        ("_start,_time", [f"2025-01-01,2025-01-0{day}" for day in (2, 3, 7)], '"_time"'),
        ("Date,HHMM", ["20250407,2350", "20250408,0", "20250408,130"], '["Date", "HHMM"]'),
        ("year,month,day", ["2025,1,9", "2025,1,3", "2025,1,2"], '["year", "month", "day"]'),
    ],
)
def test_init_finds_the_time(command, folder, header, stamps, time):
    log = folder.write("log.csv", f"{header},v\n" + "".join(f"{s},{k * k}\n" for k, s in enumerate(stamps)))
    starter = command("init", log).out
    assert f"\ntime = {time}" in starter and "continuous = true" in starter
    assert command("run", folder.model(starter), log).status == 0
