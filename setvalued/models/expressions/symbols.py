"""Symbols that stand in for numbers, and record what NumPy code does with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from setvalued import limits
from setvalued.arrays import as_vector
from setvalued.models.expressions.graph import UNARY, Builder
from setvalued.models.expressions.refusals import INSTEAD, NotANumber, Refusal, branching, lacking


class _Dispatching:
    """Takes over NumPy's functions."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name, out = ufunc.__name__, options.pop("out", None)
        operands = [_plain(operand) for operand in given]
        if name == "add" and method in ("reduce", "accumulate"):  # A sum counts conditions.
            operands = [_plain(operands[0] * 1)]
        if name in ("matmul", "vecdot", "matvec", "vecmat"):
            result = ufunc(*operands, **options)
        elif name in _UFUNCS or name in _LOGIC:
            kept = {key: options[key] for key in ("axis", "keepdims") if key in options}
            if options.get("where", True) is not True or options.get("initial") is not None:
                raise Refusal(f"{name} is not supported with where or initial. Leave them out.")
            identity = {"identity": ufunc.identity} if ufunc.nin == 2 else {}
            each = np.frompyfunc(partial(apply, name), ufunc.nin, 1, **identity)  # type: ignore[call-overload]
            result = getattr(each, method)(*operands, **kept)
        else:
            raise lacking(name)
        if out is None:
            return wrapped(result)
        np.asarray(out[0])[...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        name = function.__name__
        if name in INSTEAD:
            raise lacking(name)
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*given, **options)
        if name in ("sum", "prod", "max", "min", "amax", "amin", "mean", "cumsum", "any", "all"):
            return getattr(wrapped(_plain(given[0])), name.replace("am", "m"))(*given[1:], **options)
        return wrapped(function(*map(_unwrapped, given), **options))


class Symbol(_Dispatching):
    """One node of a graph that is being built. A term of the inputs is in `Builder.verbatim` too.

    It is `boolean` where NumPy would have a bool, whose arithmetic is not that of 0 and 1.
    """

    __slots__ = ("boolean", "builder", "place", "verbatim")
    shape, ndim, size = (), 0, 1

    def __init__(
        self, builder: Builder, place: int, verbatim: int | None = None, boolean: bool = False
    ) -> None:
        self.builder, self.place, self.verbatim, self.boolean = builder, place, verbatim, boolean

    def __getattr__(self, name: str) -> Any:
        """On an array of objects, NumPy calls a method that is named like the function."""
        if name in _UFUNCS:
            return partial(apply, name, self)
        if name in INSTEAD:
            raise lacking(name)
        if name in ("real", "T"):
            return self
        raise AttributeError(f"'Symbol' object has no attribute {name!r}")

    def _refuse_value(self, *others: Any) -> NoReturn:
        raise NotANumber("a symbol has no value.")

    def _refuse_branch(self, *others: Any) -> NoReturn:
        raise branching()

    __float__ = __int__ = __complex__ = _refuse_value
    __bool__ = _refuse_branch
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<{self.builder.nodes[self.place].operation}>"


class Symbols(_Dispatching, np.ndarray):  # type: ignore[misc]
    """An array of symbols and numbers."""

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        """See `numpy.clip`."""
        return _clip(self, min, max)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        """See `numpy.dot`."""
        return np.dot(self, other)


def wrapped(value: Any) -> Any:
    """Return an array of objects as `Symbols`, and anything else as it is."""
    if isinstance(value, list | tuple):
        return type(value)(map(wrapped, value))
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return _plain(value) if isinstance(value, _Dispatching) else value


def _operand(value: Any) -> Any:
    """Return a symbol or a float. Other numbers have their own arithmetic: unsigned ones wrap round."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Symbol | Real | np.bool_):
        raise Refusal(f"it computes with a {type(value).__name__}, where a real number is needed.")
    return value if isinstance(value, Symbol) else float(value)


def place_of(builder: Builder, value: Any) -> int:
    """Return the place of a symbol, or of a number."""
    if not isinstance(value := _operand(value), Symbol):
        return builder.constant(value)
    if value.builder is not builder:
        raise Refusal("it uses a symbol that was kept from another call. Keep nothing between calls.")
    return value.place


def _builder_of(operands: Sequence[Any]) -> Builder:
    return next(operand.builder for operand in operands if isinstance(operand, Symbol))


def _node(operation: str, *operands: Any, detail: Any = None) -> Symbol:
    builder = _builder_of(operands)
    places = (place_of(builder, operand) for operand in operands)
    return Symbol(builder, builder.add(operation, *places, detail=detail))


def _verbatim(name: str, *operands: Any, detail: Any = None) -> int | None:
    """Return the place of an operation in `Builder.verbatim`, or None if it has a state or a noise in it."""
    if any(isinstance(operand, Symbol) and operand.verbatim is None for operand in operands):
        return None
    add = _builder_of(operands).verbatim.add
    places: list[Any] = [
        a.verbatim if isinstance(a, Symbol) else add("constant", detail=(a, 0.0)) for a in operands
    ]
    return add(name, *places, detail=detail)


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Symbol) and bool(value == number)


def apply(name: str, *operands: Any) -> Any:
    """Return NumPy's function of that name, of single symbols or numbers."""
    boolean = all(map(_is_boolean, operands))
    operands = tuple(map(_operand, operands))
    if name in _LOGIC and not boolean:
        raise Refusal("it uses &, |, ^ or ~ on a number. Put each comparison in brackets: (a > 0) & (b > 0).")
    name = _LOGIC.get(name, name)
    if boolean and name not in (*_CONDITIONS, *_SAME_ON_BOOLEANS):
        what = (
            "adds two conditions, which NumPy takes as `or`"
            if name == "add"
            else f"takes {name} of a condition"
        )
        raise Refusal(f"it {what}. Make it a number with np.where(..., 1.0, 0.0).")
    boolean = name in _CONDITIONS or (boolean and name != "divide")
    if any(isinstance(operand, Symbol) for operand in operands):
        result = _UFUNCS[name](
            *(Symbol(a.builder, a.place, a.verbatim) if _is_boolean(a) else a for a in operands)
        )
    else:
        with np.errstate(all="ignore"):
            result = float(getattr(np, name)(*operands))
    if isinstance(result, Symbol):
        return Symbol(result.builder, result.place, _verbatim(name, *operands), boolean)
    return bool(result) if boolean else result


def _is_boolean(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.boolean if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _multiply(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else _node("multiply", a, b)


def _divide(a: Any, b: Any) -> Any:
    if isinstance(b, Symbol):
        return _multiply(a, _power(b, -1))
    if b == 0:
        raise Refusal("it divides by zero. Correct the constant.")
    inverse = 1 / float(b)
    return a if b == 1 else _multiply(a, Symbol(a.builder, a.builder.constant(inverse, math.ulp(inverse))))


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Symbol):
        if isinstance(base, Symbol) or not base > 0 or base == 1:  # In NumPy, 1**NaN is 1.
            return _node("raised", base, exponent)
        logarithm = Symbol(exponent.builder, exponent.builder.add("log", place_of(exponent.builder, base)))
        return _node("exp", _multiply(exponent, logarithm))
    if not abs(exponent) <= limits.MAX_EXPONENT:
        raise Refusal(f"the exponent {exponent} is past the limit of {limits.MAX_EXPONENT}. Use np.exp.")
    return 1.0 if exponent == 0 else base if exponent == 1 else _node("power", base, detail=float(exponent))


def _maximum(a: Any, b: Any) -> Any:
    return b if _is(a, -math.inf) else a if _is(b, -math.inf) else _node("maximum", a, b)


def _negative(a: Symbol) -> Symbol:
    node = a.builder.nodes[a.place]
    return Symbol(a.builder, node.operands[0]) if node.operation == "negative" else _node("negative", a)


def _condition(name: str, *operands: Any) -> Symbol:
    builder, place = _builder_of(operands), _verbatim(name, *operands)
    if place is None:
        raise branching()
    return Symbol(builder, builder.add("condition", detail=builder.verbatim.finish([place])))


def _choice(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, Symbol):
        return yes if condition else no
    operands, boolean = (condition != 0, _operand(yes), _operand(no)), _is_boolean(yes) and _is_boolean(no)
    return Symbol(condition.builder, _node("where", *operands).place, _verbatim("where", *operands), boolean)


_COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
_LOGIC = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_xor": "logical_xor"}
_LOGIC |= {"invert": "logical_not"}
_CONDITIONS = (*_COMPARISONS.values(), *_LOGIC.values())
#: On booleans these give what they do on 0 and 1. Others add as `or`, fail, or round to half precision.
_SAME_ON_BOOLEANS = ("multiply", "divide", "maximum", "minimum", "absolute")
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: partial(_node, name) for name in (*UNARY, "arctan2")},
    **dict.fromkeys(["positive", "conjugate"], lambda a: a),
    **dict.fromkeys(["power", "float_power"], _power),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / math.pi)),
    **{name: partial(_condition, name) for name in _CONDITIONS},
    "add": lambda a, b: b if _is(a, 0) else a if _is(b, 0) else _node("add", a, b),
    "subtract": lambda a, b: -b if _is(a, 0) else a if _is(b, 0) else _node("subtract", a, b),
    "multiply": _multiply,
    "divide": _divide,
    "negative": _negative,
    "fabs": partial(_node, "absolute"),
    "square": lambda a: a**2,
    "sqrt": lambda a: a**0.5,
    "reciprocal": lambda a: a**-1,
    "hypot": lambda a, b: (a * a + b * b) ** 0.5,
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
}


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for function, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else function(wrapped(_plain(a)), limit)
    return a


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, options = wrapped(_plain(x)), {"axis": axis, "keepdims": keepdims}
    of_vectors = x.ndim <= 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and of_vectors):
        return np.sqrt(np.add.reduce(x * x, **options))
    if ord not in (1, math.inf) or not of_vectors:
        raise Refusal(f"linalg.norm is not supported with ord={ord!r} here. Use 1, 2 or np.inf on a vector.")
    return (np.add if ord == 1 else np.maximum).reduce(abs(x), **options)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if any(isinstance(entry, Symbol) for column in (xp, fp) for entry in _plain(column).flat):
        raise Refusal("interp needs a fixed table. Give plain numbers for xp and fp.")
    if not (left is right is period is None):
        raise Refusal("interp is not supported with left, right or period. Extend the table instead.")
    knots = as_vector(xp, "interp's xp")
    heights = as_vector(fp, "interp's fp", len(knots))
    if not 0 < len(knots) <= limits.MAX_LIST_LENGTH or not (knots[1:] > knots[:-1]).all():
        raise Refusal(f"interp's xp must be 1 to {limits.MAX_LIST_LENGTH:,} increasing numbers. Sort them.")
    if max(np.abs(knots).max(), np.abs(heights).max()) > 1e140:
        raise Refusal("interp's table has a number past 1e140. Change the units.")
    table = tuple(knots.tolist()), tuple(heights.tolist())

    def one(t: Any) -> Any:
        if not isinstance(t, Symbol):
            return float(np.interp(t, *table))
        return Symbol(t.builder, _node("interp", t, detail=table).place, _verbatim("interp", t, detail=table))

    return wrapped(np.frompyfunc(one, 1, 1)(_plain(x)))


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise branching()
    return wrapped(np.frompyfunc(_choice, 3, 1)(*map(_plain, (condition, *branches))))


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


_FUNCTIONS: dict[str, Callable[..., Any]] = {"clip": _clip, "norm": _norm, "interp": _interp}
_FUNCTIONS |= {"where": _where, "isclose": _isclose}


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if name not in _UFUNCS and name not in _LOGIC:
            raise lacking(name)
        operands = operands[::-1] if reflected else operands
        if all(isinstance(operand, Symbol | Real) for operand in operands):
            return apply(name, *operands)
        return getattr(np, name)(*operands)

    return method


_PAIRS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_PAIRS |= {"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"}
for _short, _name in (_PAIRS | {"mod": "remainder", "floordiv": "floor_divide"}).items():
    setattr(Symbol, f"__{_short}__", _operator(_name))
    setattr(Symbol, f"__r{_short}__", _operator(_name, reflected=True))
_SINGLES = {
    "neg": "negative",
    "pos": "positive",
    "abs": "absolute",
    "round": "round",
    "invert": "invert",
}
for _short, _name in (_SINGLES | _COMPARISONS).items():
    setattr(Symbol, f"__{_short}__", _operator(_name))


def total(terms: Any) -> Any:
    """Return the sum of symbols and numbers."""
    return reduce(partial(apply, "add"), terms, 0.0)
