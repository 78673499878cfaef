"""Read the keys that change no bound: `provisional`, `units` and `[[requirements]]`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from setvalued.files.decimals import exact
from setvalued.files.document import Section
from setvalued.files.errors import counted, listing, quote
from setvalued.files.names import nearest
from setvalued.models.requirement import Requirement, coefficients_of

#: What every output of a provisional model says.
PROVISIONAL = (
    "The model's bounds came from a log, and not from knowledge of the system, so nothing here is "
    "guaranteed. Once you can vouch for each bound, remove the key provisional from the model file."
)

_REQUIREMENT_KEYS = ("name", "state", "combination", "lower", "upper")


def signing_keys(top: Section, states: Sequence[str]) -> dict[str, Any]:
    """Return those fields of a `ModelFile`."""
    if isinstance(top.get("requirements"), dict):
        raise top.error("each requirement needs double brackets. Write [[requirements]].")
    requirements: dict[str, Requirement] = {}
    for number, entry in enumerate(top.get("requirements", list) or [], 1):
        section = Section(f"{top.place}, requirement {number}", entry, _REQUIREMENT_KEYS)
        requirement = _requirement(section, f"requirement{number}", states)
        if requirements.setdefault(requirement.name, requirement) is not requirement:
            raise section.error(f"the name {quote(requirement.name)} is taken. Give each its own name.")
    return {
        "provisional": top.get("provisional", bool) or False,
        "units": _units(top, len(states)),
        "requirements": tuple(requirements.values()),
    }


def _units(top: Section, count: int) -> tuple[str, ...]:
    given = top.get("units", list, str)
    units = [""] * count if given is None else [given] if isinstance(given, str) else given
    if len(units) != count or not all(isinstance(unit, str) for unit in units):
        raise top.error(
            f"units is {quote(given)}, but the model has {counted(count, 'state')}. "
            'Give one text in quotes for each, with "" for a state that has no unit.'
        )
    return tuple(unit.strip() for unit in units)


def _requirement(section: Section, default: str, states: Sequence[str]) -> Requirement:
    state = section.get("state", str)
    if state is not None and state not in states:
        raise section.error(
            f"there is no state {quote(state)}.{nearest(state, states)} The states are {listing(states)}."
        )
    numbers = {key: _exact(section.numbers(key)) for key in _REQUIREMENT_KEYS[2:] if key in section}
    with section.blamed():
        name = section.get("name", str) if "name" in section else default
        requirement = Requirement(name, state=state, **numbers)
        coefficients_of(requirement, states)
    return requirement


def _exact(numbers: Any) -> Any:
    return (
        [n if isinstance(n, list) else exact(n) for n in numbers]
        if isinstance(numbers, list)
        else exact(numbers)
    )
