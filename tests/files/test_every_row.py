"""Logs of every layout, at lengths on both sides of every buffer. Each row must come out, in its place."""

import bz2
import csv
import gzip
import io
import itertools
import os
import random
import sys
import threading

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import setvalued as sv
from setvalued.cli import main
from setvalued.commands import run
from setvalued.files import ordering
from setvalued.files.tables import delimited, matlab
from setvalued.files.tables.table import HEAD_ROWS

MODEL = """
states = ["x"]
initial = {{ radius = [9.0] }}
dynamics = {{ transition = [[1.0]], noise = {{ radius = [9.0] }} }}
sensors = [{{ columns = [{y}], observation = [[1.0]], noise = {{ radius = [0.25] }}{sensor} }}{more}]
log = {{ time = {t} }}
"""
NAMED, NUMBERED, AS_INIT_NAMES = ('"t"', '"y"'), (1, 2), ('"column 1"', '"column 2"')


def reading(k):
    return k * k % 11 / 2


def text(count, header="t,y\n", row="{t},{y}\n", order=list):
    return (header + "".join(row.format(t=k, y=reading(k)) for k in order(range(count)))).encode()


def in_two_streams(pack, data):
    return pack(data[: len(data) // 2]) + pack(data[len(data) // 2 :])


def workbook(count, header=(("t", "y"),)):
    book, stream = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    for row in (*header, *((k, reading(k)) for k in range(count))):
        sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def mat(count):
    savemat(stream := io.BytesIO(), {"t": np.arange(count), "y": [reading(k) for k in range(count)]})
    return stream.getvalue()


LAYOUTS = {
    "plain": (text, NAMED),
    "no header": (lambda n: text(n, ""), NUMBERED),
    "no header, named as by init": (lambda n: text(n, ""), AS_INIT_NAMES),
    "no header, spaces": (lambda n: text(n, "", "{t} {y}\n"), AS_INIT_NAMES),
    "no header, a title": (lambda n: text(n, "# tank 3\n"), AS_INIT_NAMES),
    "titles and units": (lambda n: text(n, "Tank 3\n\nt;y\ns;m\n", "{t};{y}\r\n"), NAMED),
    "blank lines and comments": (lambda n: text(n, "t\ty\n", "{t}\t{y}\n\n# fine\n"), NAMED),
    "notes of two lines": (lambda n: text(n, "t,y,note\n", '{t},{y},"a\nb"\n'), NAMED),
    "labelled": (lambda n: text(n, "", "t:{t},y:{y}\n"), NAMED),
    "no last line end": (lambda n: text(n).rstrip(), NAMED),
    "newest first": (lambda n: text(n, order=reversed), NAMED),
    "UTF-16": (lambda n: text(n).decode().encode("utf-16"), NAMED),
    "gzip": (lambda n: in_two_streams(gzip.compress, text(n)), NAMED),
    "bzip2": (lambda n: in_two_streams(bz2.compress, text(n)), NAMED),
    "bzip2, no header": (lambda n: in_two_streams(bz2.compress, text(n, "")), AS_INIT_NAMES),
    "workbook": (workbook, NAMED),
    "workbook, no header": (lambda n: workbook(n, ()), AS_INIT_NAMES),
    "mat": (mat, NAMED),
}
STREAMED = [name for name in LAYOUTS if name not in ("newest first", "mat") and "workbook" not in name]
#: The other buffers are made this small.
SMALL = 40


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    monkeypatch.setattr(ordering, "SORTED_AT_ONCE", SMALL)
    monkeypatch.setattr(ordering, "BATCH", SMALL // 4)
    monkeypatch.setattr(matlab, "CHUNK", SMALL)
    monkeypatch.setattr(run, "READ_AHEAD", (SMALL - 1) * 5)


def around(*sizes):
    return [size + change for size in sizes for change in (-2, -1, 0, 1)]


def write(folder, layout, count, sensor="", more=""):
    make, (t, y) = LAYOUTS[layout]
    return folder.model(MODEL.format(t=t, y=y, sensor=sensor, more=more)), folder.write("log", make(count))


def command(capsys, *words):
    status = main(list(map(str, words)))
    out, err = capsys.readouterr()
    assert status == 0, err
    return out


def require_table(table, count):
    rows = list(csv.DictReader(io.StringIO(table)))
    assert [int(row["time"]) for row in rows] == list(range(count))
    assert [float(row["x"]) for row in rows] == pytest.approx([reading(k) for k in range(count)], abs=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_row_is_read(folder, layout):
    for count in (3, *around(SMALL, 2 * SMALL, HEAD_ROWS // 3, HEAD_ROWS // 2, HEAD_ROWS), 1_500):
        model, path = write(folder, layout, count)
        log = sv.read_log(path, sv.load_model(model), sort=count % 2 == 1)
        assert log.times == tuple(range(count))
        assert log.measurements[:, 0].tolist() == [reading(k) for k in range(count)]


def test_rows_so_long_that_few_are_looked_at(folder):
    width = delimited.HEAD_CHARACTERS // 10
    for (header, (t, y)), count in itertools.product([("t,y,z\n", NAMED), ("", AS_INIT_NAMES)], range(9, 15)):
        model = sv.load_model(folder.model(MODEL.format(t=t, y=y, sensor="", more="")))
        path = folder.write("log", text(count, header, "{t},{y}," + "z" * width + "\n"))
        assert sv.read_log(path, model).times == tuple(range(count))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_command_has_every_row(folder, capsys, layout):
    count = HEAD_ROWS + random.Random(layout).randint(1, SMALL)
    model, log = write(folder, layout, count)
    require_table(command(capsys, "run", model, log), count)
    assert f"the {count} rows fit" in command(capsys, "check", model, log, "--scale", "sensors")
    starter = folder.write("starter.toml", command(capsys, "init", log))
    assert f"which has {count} rows" in starter.read_text(encoding="utf-8")
    assert len(sv.read_log(log, sv.load_model(starter))) == count


def test_tables_on_both_sides_of_a_part(folder, capsys):
    for count in around(SMALL, 2 * SMALL):
        require_table(command(capsys, "run", *write(folder, "plain", count)), count)


def test_proofs_and_comparisons_have_every_row(folder, capsys):
    count, proof = HEAD_ROWS + 1, folder.path / "proof.json"
    model, log = write(folder, "no header, named as by init", count)
    require_table(command(capsys, "run", model, log, "--proof", proof, "--window", 1), count)
    command(capsys, "verify", proof, "--log", log)
    write(folder, "no header, named as by init", count + 1)
    assert main(["verify", str(proof), "--log", str(log)]) == 1
    log.write_bytes(log.read_bytes() + f"{count + 1},warm\n".encode())
    assert main(["compare", str(model), str(log)]) == 2
    assert f"line {count + 2}" in capsys.readouterr().err


@pytest.mark.parametrize("layout", STREAMED)
def test_standard_input_has_every_row(folder, capsys, monkeypatch, layout):
    model, log = write(folder, layout, HEAD_ROWS + 1)
    with log.open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert len(sv.read_log("-", sv.load_model(model))) == HEAD_ROWS + 1
    reader, writer = os.pipe()

    def send():
        with open(writer, "wb") as pipe:
            pipe.write(log.read_bytes())

    threading.Thread(target=send, daemon=True).start()
    with open(reader) as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        assert len(sv.read_log("-", sv.load_model(model))) == HEAD_ROWS + 1


@pytest.mark.parametrize("layout", ["plain", "no header, named as by init", "bzip2, no header"])
def test_a_second_file_has_every_row(folder, layout):
    make, (_, y) = LAYOUTS[layout]
    more = f', {{ columns = [{y}], observation = [[1.0]], noise = {{ radius = [1.0] }}, file = "other" }}'
    for first, second in itertools.permutations((5, HEAD_ROWS + 1)):
        model, path = write(folder, layout, first, more=more)
        folder.write("other", make(second))
        log = sv.read_log(path, sv.load_model(model))
        assert np.isfinite(log.measurements).sum(axis=0).tolist() == [first, second]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_damage_to_a_later_stream_loses_no_row_in_silence(folder, pack):
    model = sv.load_model(write(folder, "plain", 1)[0])
    first, second = pack(text(20)), pack(text(40)[len(text(20)) :])
    flipped = [second[:at] + bytes([second[at] ^ 1]) + second[at + 1 :] for at in range(len(second))]
    for rest in (*flipped, *(second[:at] for at in range(1, len(second))), b"20,1\n"):
        try:
            log = sv.read_log(folder.write("log", first + rest), model)
        except sv.FileError:
            continue
        assert log.times == tuple(range(40))


def test_rows_above_the_names_are_not_passed_over_as_a_title(folder):
    parts = {"first": '"y"', "second": '"y"', "log": 'time = "t"'}
    for content in ("0,1\n1,2\nt,y\n2,3\n3,4\n", workbook(4, [(7, 1), ("t", "y")])):
        assert " 1 looks like a row of data" in folder.refusal(content, **parts)
    parts["log"] += "\nheader_line = 3"
    assert len(folder.read("0,1\n1,2\nt,y\n2,3\n3,4\n", **parts)) == 2
