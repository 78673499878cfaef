import tracemalloc
from math import nan

import numpy as np
import pytest

import setvalued as sv
from setvalued.files.log import LogStream
from tests.files.samples import CONTINUOUS, DISCRETE, LOG, READINGS

BESIDE = 'file = "other.csv"'
DRIVEN = "\ninput_gain = [[1.0]]"


def test_offsets(folder):
    assert folder.read(sensor="offset = [20]").measurements[:, 1].tolist() == [0.25, 0, -0.5, 0.5]
    late = folder.read(LOG.replace("20.25", ""), sensor='offset = "first"')
    np.testing.assert_array_equal(late.measurements[:, 1], [nan, 0, -0.5, 0.5])


def test_inputs_and_truth(folder):
    log = folder.read(dynamics=DISCRETE + DRIVEN, log='inputs = ["time"]\ntruth = { level = "outer" }')
    assert log.inputs.tolist() == [[0], [0.5], [1], [1.5]]
    assert log.truth.tolist() == [row[1:] for row in READINGS]


def test_only_the_last_input_may_be_missing(folder):
    parts = {"dynamics": DISCRETE + DRIVEN, "log": 'inputs = ["outer"]'}
    assert len(folder.read(LOG.replace("20.5", ""), **parts)) == 4
    assert "line 2: the input 'outer' is missing" in folder.refusal(LOG.replace("20.25", ""), **parts)


def test_files_are_paired_by_key_and_not_by_position(folder):
    folder.write("other.csv", "n\touter\n2\t20\n3\t30\n4\t40\n")
    log = folder.read("n,inner (°C)\n1,1\n2,2\n4,4\n", sensor=BESIDE, log='pair_by = "n"')
    np.testing.assert_array_equal(log.measurements, [[1, nan], [2, 20], [nan, 30], [4, 40]])


def test_files_are_merged_by_time_and_inputs_are_held(folder):
    folder.write("other.csv", "time,outer\n0.5,5\n1,6\n")
    parts = {"sensor": BESIDE, "dynamics": CONTINUOUS + DRIVEN, "log": 'time = "time"\ninputs = ["u"]'}
    log = folder.read("time,inner (°C),u\n0,1,7\n1,2,8\n", **parts)
    assert log.times == (0, 0.5, 1)
    assert log.inputs.tolist() == [[7], [7], [8]]
    np.testing.assert_array_equal(log.measurements, [[1, nan], [nan, 5], [2, 6]])


def test_faults_of_a_second_file(folder):
    assert "other.csv is missing" in folder.refusal(sensor=BESIDE)
    assert "given as the log" in folder.refusal(folder.write("other.csv", LOG), sensor=BESIDE)
    folder.write("other.csv", "time,outer\n2025-04-07,5\n")
    assert "one kind in both" in folder.refusal(sensor=BESIDE)
    folder.write("other.csv", "time,outer\n2,5\n1,5\n")
    assert "other.csv, line 3: time runs backwards" in folder.refusal(sensor=BESIDE)


def test_truth_is_interpolated_and_never_extrapolated(folder):
    folder.write("true.csv", "time,x\n0.25,1\n0.75,3\n1,4\n")
    log = folder.read(log='time = "time"\ntruth = ["x"]\ntruth_file = "true.csv"')
    np.testing.assert_array_equal(log.truth[:, 0], [nan, 2, 4, nan])


def test_a_log_is_read_only(folder):
    with pytest.raises(ValueError, match="read-only"):
        folder.read().measurements[0, 0] = 1


def test_streaming_keeps_no_rows(folder):
    layout = sv.load_model(folder.model()).layout
    path = folder.write("long.csv", "time,inner (°C),outer\n" + "".join(f"{k},1.5,2\n" for k in range(6000)))
    held = {}
    with LogStream(path, layout) as stream:
        tracemalloc.start()
        for k, _ in enumerate(stream):
            if k in (1000, 5999):
                held[k] = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held[5999] - held[1000] < 20_000  # 4 bytes a row, for the file's buffer
