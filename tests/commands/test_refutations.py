"""A refuted model voids every verdict. No earlier run's output stays, and no input is overwritten."""

import csv
import io
import json
import os
import sys

import pytest

from setvalued.commands.report import Report

MODEL = """
states = ["x", "v", "w"]
initial = { radius = [5.0, 5.0, 1.0] }
restart = { radius = [99.0, 99.0, 1.0] }
sensors = [{ columns = ["y"], observation = [[1, 1, 0]], noise = { radius = [0.5] } }]
requirements = [
    { name = "=low, \\"dry\\"", state = "x", upper = 1000.0 },
    { name = "sum", combination = [1, 1, 0], upper = 200.0, lower = -1.0 },
]
log = { truth = { x = "x", v = "v" } }
dynamics = { transition = [[1, 0, 0], [0, 1, 0], [0, 0, 1]] }
"""
SOUND = "y,x,v\n0,0,0\n0.25,,\n0,1,-1\n"
REFUTING = {
    "contradiction": SOUND + "9,,\n",
    "truth outside the box": SOUND + "0,7,\n0,0,0\n",
    "truth outside a combination": SOUND + "0,-2,-2\n",
}
NAMES = {"-o": "b.csv", "--proof": "p.json", "--plot": "f.svg", "--report": "r.html"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")


@pytest.fixture
def run(command, folder, monkeypatch):
    monkeypatch.chdir(folder.path)

    def call(log, *flags, model=MODEL):
        words = [word for flag in flags for word in ([flag, NAMES[flag]] if flag in NAMES else flag.split())]
        log = folder.write("log.csv", log) if "\n" in log else log
        return command("run", folder.model(model), log, "--check-seconds", 0, *words)

    return call


def verdicts(text):
    return {cell for row in list(csv.reader(io.StringIO(text)))[1:] for cell in row[12:14]}


def read(name):
    with open(name, encoding="utf-8") as stream:
        return stream.read()


def pipe(monkeypatch, text):
    reader, writer = os.pipe()
    os.write(writer, text.encode())
    os.close(writer)
    monkeypatch.setattr(sys, "stdin", os.fdopen(reader))


def assert_all_void(outcome, command):
    assert outcome.status == 1 and "proven" not in outcome.err and outcome.err.count(": void.") == 2
    assert verdicts(read("b.csv")) == {"void"} and "REFUTES" in read("f.svg")
    page = read("r.html")
    assert "The log refutes the model." in page and "proven in" not in page and ">proven<" not in page
    assert command("verify", "p.json").status == 1
    proof = json.loads(read("p.json"))
    del proof["log"]["refuted"]
    with open("p.json", "w", encoding="utf-8") as stream:
        json.dump(proof, stream)
    assert command("verify", "p.json", "--table", "b.csv").status == 1


def test_a_sound_log_is_proven(run, command):
    assert run(SOUND, "-o", "--proof").status == 0 and verdicts(read("b.csv")) == {"proven"}
    assert command("verify", "p.json", "--log", "log.csv", "--table", "b.csv").status == 0


@pytest.mark.parametrize("log", REFUTING.values(), ids=REFUTING)
def test_a_refutation_voids_every_output(run, command, log):
    assert_all_void(run(log, *NAMES), command)
    assert command("verify", "p.json", "--log", "log.csv").status == 1
    for flags in (), ("--keep-going",):
        outcome = run(log, *flags)
        assert outcome.status == 1 and verdicts(outcome.out) == {"void"}


def test_so_does_the_reports_search(run, command):
    # Sets of one row forget x + v, so only the whole log shows that no constant fits all its readings.
    log, flags = "y,x,v\n0.6,,\n0,,\n0,,\n-0.6,,\n", "--bound box"
    assert run(log, flags).status == 4
    assert_all_void(run(log, *NAMES, flags, "--check-seconds 500"), command)


def test_a_live_table_is_void_from_the_refutation_on_and_a_file_throughout(run, monkeypatch):
    log = REFUTING["truth outside the box"]
    pipe(monkeypatch, log)
    outcome = run("-")
    assert outcome.status == 1 and [row["sum"] for row in outcome.rows] == ["proven"] * 3 + ["void"] * 2
    pipe(monkeypatch, log)
    assert run("-", "-o").status == 1 and verdicts(read("b.csv")) == {"void"}


def test_check_and_compare_take_the_truth_as_a_refutation(command, folder):
    files = folder.model(MODEL.replace('v = "v"', 'v = "v", w = "w"')), folder.path / "log.csv"
    for truth, status in ("0,0,0", 0), ("7,0,0", 1):
        folder.write("log.csv", f"y,x,v,w\n0,0,0,0\n0,{truth}\n")
        assert command("check", *files).status == status
        assert command("compare", *files, "--methods", "window").status == status


@pytest.mark.parametrize(
    ("log", "status", "left"),
    [("y,x,v\n99,,\n", 1, {"b.csv", "r.html"}), (SOUND + "oops,,\n", 2, {"b.csv"})],
    ids=["contradiction in the first row", "fault in a later row"],
)
def test_nothing_of_an_earlier_run_stays(run, folder, monkeypatch, log, status, left):
    monkeypatch.setattr("setvalued.commands.run.READ_AHEAD", 1)
    flags = [flag for flag in NAMES if status == 1 or flag != "--proof"]  # A proof reads the whole log first.
    for flag in flags:
        folder.write(NAMES[flag], "earlier")
    assert run(log, *flags).status == status
    assert {path.name for path in folder.path.iterdir()} == {"log.csv", "model.toml", *left}
    assert "earlier" not in map(read, left)


def test_an_interrupted_search_keeps_the_table_and_no_earlier_report(run, folder, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Report, "search", interrupt)
    report = folder.write("r.html", "earlier")
    assert run(SOUND, "-o", "--report").status == 130
    assert verdicts(read("b.csv")) == {"proven"} and not report.exists()


@posix
def test_a_replaced_proof_keeps_its_mode_and_spares_a_linked_copy(run, folder):
    proof, copy = folder.write("p.json", "earlier"), folder.path / "copy.json"
    proof.chmod(0o600)
    copy.hardlink_to(proof)
    assert run(SOUND, "--proof").status == 0
    assert proof.stat().st_mode & 0o777 == 0o600 and read(copy) == "earlier" != read(proof)


@pytest.mark.parametrize("verb", ["run", "compare"])
@pytest.mark.parametrize("piped", [False, True])
def test_the_log_on_standard_input_is_not_overwritten(command, folder, monkeypatch, verb, piped):
    log = folder.write("log.csv", SOUND)
    pipe(monkeypatch, SOUND) if piped else monkeypatch.setattr(sys, "stdin", log.open())
    with sys.stdin:
        status, _, err = command(verb, folder.model(MODEL), "-", "-o", log)
    assert status == 2 and "standard input" in err and read(log) == SOUND


def test_a_closed_standard_input_is_an_empty_log(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    status, _, err = run("-", "-o")
    assert status == 2 and "standard input" in err


@pytest.mark.parametrize(
    "words",
    [
        "run model.toml log.csv",
        "run model.toml log.csv -o -",
        "run model.toml other.csv --proof log.csv",
        "check model.toml log.csv",
        "compare model.toml log.csv",
        "init log.csv",
        "verify p.json --log log.csv",
    ],
)
def test_standard_output_is_not_added_to_another_of_the_files(command, folder, monkeypatch, words):
    monkeypatch.chdir(folder.path)
    folder.model(MODEL), folder.write("other.csv", SOUND)
    with folder.write("log.csv", SOUND).open("a") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        status, _, err = command(*words.split())
    assert status == 2 and "standard output" in err.lower() and read("log.csv") == SOUND
