"""Traced graphs and parsed formulas compute what NumPy does, and what cannot be traced is explained."""

import math
import pickle
from math import cos

import numpy as np
import pytest

import setvalued as sv
from setvalued import limits
from setvalued.models.expressions.formulas import Formulas
from setvalued.models.expressions.tracing import trace

A = np.array([[1.0, -2, 0], [0.5, 1, 3]])


def in_place(x):
    y = np.zeros_like(x)
    y[:2] = A @ x
    y += x
    y[2] *= 2
    return y


@pytest.mark.parametrize(
    "function",
    [
        lambda x: A @ x + 1,
        lambda x: [
            x @ x,
            x.dot(A[0]),
            np.dot(A, x)[1],
            (x @ A.T)[0],
            np.sum(x),
            x.sum(),
            x.prod(),
            np.mean(x),
        ],
        lambda x: np.array([[np.cos(x[2]), -np.sin(x[2])], [np.sin(x[2]), 1]]) @ x[:2],
        lambda x: np.concatenate([np.tanh(x), np.exp(-x) / 3, 2**x, abs(x) ** x[0], x**-2, [1.5]]),
        lambda x: [
            np.linalg.norm(x),
            np.linalg.norm([x[0], 2]),
            np.linalg.norm(x, 1),
            np.linalg.norm(x, np.inf),
        ],
        lambda x: np.linalg.norm(x - A, axis=1),
        lambda x: np.linalg.norm(np.array([x[0], x[1], 1]) - A, axis=1),
        lambda x: np.hstack(
            [np.clip(x, 0, 1), x.clip(max=0.5), np.clip(x[0], -np.inf, x[1]), np.clip(0.2, x[1], x[0])]
        ),
        lambda x: np.hstack(
            [np.maximum(x, 0), np.minimum(A @ x, x[0]), np.max(x), x.min(), np.maximum(1, x[2])]
        ),
        lambda x: np.hstack(
            [np.interp(x, [0, 1], [3, 5]), np.interp(x[0], [0, 2], [1, 0]), np.diff(x), np.cumsum(x)]
        ),
        lambda x: (
            np.arctan2(1, x[0]),
            np.hypot(2, x[1]),
            np.arctan(x[0]),
            np.tan(x[1]),
            np.log(x[0]),
            np.degrees(x[0]),
        ),
        lambda x: np.sqrt(np.stack([x[0], 2.0])) * np.float64(2) + A[0, :2] * x[1] - np.cross(x, A[0])[:2],
        lambda x: np.sin(np.array([x[0], x[1]])) + np.arctan2(x[:2], [1, 2]) + np.maximum(np.dot(A, x), 0),
        lambda x: np.outer(x, x)[0] + np.diag(x) @ x + np.array(x) + np.asarray(x)[::-1],
        lambda x: x[0],
        in_place,
    ],
)
def test_a_graph_computes_what_its_function_does(function):
    graph = trace(function, "it", state=3)
    for x in np.array([[0.7, -1.2, 2.5], [1.9, 0.3, -0.4]]):
        assert graph.evaluate(x) == pytest.approx(np.ravel(function(x)).tolist(), rel=1e-13)


def filling(x, u, v):
    out = np.zeros(1)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("transition", "words"),
    [
        (lambda x, u, v: [x[0] if x[0] > 0 else 0], "`if`.*np.maximum"),
        (lambda x, u, v: [max(x[0], 0)], "np.maximum"),
        (lambda x, u, v: np.where(x > 0, x, 0), "np.clip"),
        (lambda x, u, v: [math.sin(x[0])], r"line \d+ of test_tracing.py.*math.sin.*Write np.sin"),
        (lambda x, u, v: [cos(x[0])], "math.cos.*Write np.cos"),
        (filling, "return a list"),
        (lambda x, u, v: np.arcsin(x), "arcsin.*np.arctan2"),
        (lambda x, u, v: np.sinh(np.array([x[0]])), "sinh.*np.exp"),
        (lambda x, u, v: [x[0] % 6.28], "%.*period"),
        (lambda x, u, v: np.sign(x), "sign.*ramp"),
        (lambda x, u, v: [x[0] + u[0]], "inputs"),
        (lambda x, u, v: [x[0], x[0]], "2 value.*1 states"),
        (lambda x, u, v: [x[0] * np.nan], "finite"),
        (lambda x, u, v: [np.interp(x[0], [1, 0], [0, 1])], "increasing"),
        (lambda x, u, v: [np.interp(1, [0, 1], [0, x[0]])], "cannot be traced"),
        (lambda x, u, v: None, "returns nothing"),
        (lambda x, u, v, dt: x, "time_unit"),
        ([[1]], "function"),
    ],
)
def test_what_cannot_be_traced_is_explained(transition, words):
    with pytest.raises(sv.ModelError, match=words):
        sv.NonlinearModel(transition, [], states=["x"])


def test_a_formula_computes_what_python_does():
    texts = [
        "-a**2 + 2**-b - (a - b)/3/g",
        "clip(a, -1, b) + norm(a, b, 1) + pi*dt",
        "interp(u1, xs, [-1, g]) + v1",
    ]
    formulas = pickle.loads(
        pickle.dumps(Formulas(texts, ["a", "b"], {"g": 4, "xs": [0, 2]}, inputs=1, noises=1, timed=True))
    )
    right = [-9 + 0.25 - 1 / 12, 2 + math.sqrt(14) + math.pi / 2, 1.5 + 7]
    assert formulas([3, 2], [1], [7], 0.5) == pytest.approx(right)
    graph = trace(formulas, "it", state=2, input=1, noise=1, time=1)
    assert graph.evaluate([3, 2], [1], [7], 0.5) == pytest.approx(right)
    assert Formulas(["+".join("a" * 900)], ["a"])([1]) == [900]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("open('file')", "no function 'open'"),
        ("a.real", "not allowed"),
        ("np.sin(a)", "name alone"),
        ("[a for a in a]", "not allowed"),
        ("a if a > 0 else 0", "maximum"),
        ("where(a > 0, 1, 2)", "branches on 'a'"),
        ("where(not 1 < 2 < sin(a), 1, 2)", "branches on 'a'"),
        ("where((1 > 0) & (2 > 0), a, 2)", "`and`"),
        ("(1 > 0) * a", "Write where"),
        ("where(" + "not " * 50 + "1, a, 2)", "nesting is past the limit"),
        ("where(0 < " * 18 + "1" + " < 1, 1, 1)" * 18, "past the limit"),
        ("a^2", r"\*\*"),
        ("2a", "cannot be read"),
        ("", "cannot be read"),
        ("'a'", "finite number"),
        ("1e999", "finite number"),
        ("angel", "Did you mean 'angle'"),
        ("dt", "time_unit"),
        ("atan2(a, a)", "Write arctan2"),
        ("sin(a, a)", "Give it 1"),
        ("interp(a, a, a)", "fixed table"),
        ("-" * (limits.MAX_FORMULA_NESTING + 1) + "a", "nesting is past the limit"),
        ("(" * 900 + "a" + ")" * 900, "cannot be read"),
        ("a" * (limits.MAX_FORMULA_CHARACTERS + 1), "past the limit"),
    ],
)
def test_a_bad_formula_is_refused(text, words):
    with pytest.raises(sv.ModelError, match=words):
        Formulas([text], ["a", "angle"])


def test_a_huge_power_is_refused_at_once():
    with pytest.raises(sv.ModelError, match="finite"):
        trace(Formulas(["a + 9**9**9**9"], ["a"]), "it", state=1)
