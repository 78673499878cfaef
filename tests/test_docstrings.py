"""Every export, and every public method that takes arguments, names them all and has an example that runs."""

import doctest
import inspect
import re

import pytest

import kalman_baselines as kb
import setvalued as sv

MODULES = {"kb": kb, "sv": sv, "sv.plotting": sv.plotting}
#: Users get these from the library, and do not construct them. Their methods are checked all the same.
RESULTS = {
    *("BoundScale", "Comparison", "Estimate", "Filter", "Identification", "Log", "ModelFile", "Proof"),
    *("Calibration", "Result", "Simulation", "Study", "Trajectory"),
}


def arguments(export):
    return [name for name in inspect.signature(export).parameters if name not in ("self", "cls")]


def documented():
    found = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            export = getattr(module, name)
            if not inspect.isclass(export):
                found[export] = f"{prefix}.{name}"
                continue
            if name not in RESULTS and not issubclass(export, Exception):
                found[export] = f"{prefix}.{name}"
            for key, member in inspect.getmembers(export):
                method = getattr(member, "__func__", member)
                own = inspect.isfunction(method) and method.__module__.startswith(("setvalued", "kalman"))
                if own and not key.startswith("_") and arguments(method):
                    found[method] = f"{prefix}.{method.__qualname__}"
    return found


DOCUMENTED = documented()
each_export = pytest.mark.parametrize("export", DOCUMENTED, ids=DOCUMENTED.get)


def section(export, title):
    pattern = rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)"
    found = re.search(pattern, inspect.cleandoc(export.__doc__ or ""), re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@each_export
def test_the_parameters_section_describes_exactly_the_arguments(export):
    entries = re.split(r"\n(?=\S)", section(export, "Parameters")) if arguments(export) else []
    assert all(re.match(r".+\n    \S", entry) for entry in entries), "Each entry needs a description."
    named = [name for entry in entries for name in re.findall(r"\w+", re.split(r" :|\n", entry)[0])]
    assert sorted(named) == sorted(arguments(export))


@each_export
def test_the_example_runs_by_itself(export, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        section(export, "Examples"), {}, DOCUMENTED[export], None, 0
    )
    report = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried, "The docstring needs an Examples section."
    assert not failed, "".join(report)
