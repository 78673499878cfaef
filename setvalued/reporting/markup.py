"""HTML in which every plain string is text. Only `tag` makes markup."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Sequence

#: Control characters, and those that reorder the text around them, are spelled out.
_HIDDEN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
#: A longer text is cut, except in a listing.
LONGEST_TEXT = 1_500

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
@page { margin: 16mm }
html { color: #1a1a1a; background: white; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 54rem; margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: 0 }
h2 { font-size: 1.15rem; margin: 1.7rem 0 .5rem; border-bottom: 1px solid #bbb; break-after: avoid }
p, ul { margin: .5rem 0 }
table { width: 100%; border-collapse: collapse; margin: .5rem 0 }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0; border-bottom: 1px solid #ddd }
th, td > strong { overflow-wrap: normal }
tr, img, .box, .together, .signature { break-inside: avoid }
img { display: block; width: 100%; max-height: 230mm; object-fit: contain }
pre, code { font: .82rem/1.4 ui-monospace, monospace; white-space: pre-wrap }
pre { border: 1px solid #ddd; padding: .6rem; margin: .5rem 0 }
meter { width: 6rem; margin-right: .5rem }
.quiet { color: #555; font-size: .9rem }
.box { border: 1px solid; border-left: .5rem solid; padding: .2rem .9rem; margin: .8rem 0 }
.box p { color: #1a1a1a }
.box strong { font-size: 1.1rem }
.proven { color: #00684a } .undecided { color: #855b00 } .violated { color: #b32d00 }
.signature { display: flex; gap: 2rem; margin-top: 3.5rem }
.signature span { flex: 1; border-top: 1px solid; font-size: .9rem }
@media print { html { font-size: 10pt } body { max-width: none; margin: 0; padding: 0 } }
"""


class Markup(str):
    """HTML that is safe as it stands."""


def tag(name: str, /, *content: str, kind: str | None = None, **attributes: object) -> Markup:
    """Return an element. `kind` is its class."""
    attributes |= {"class": kind} if kind else {}
    opening = name + "".join(
        f' {key.replace("_", "-")}="{_text(str(value), False)}"' for key, value in attributes.items()
    )
    inside = "".join(part if isinstance(part, Markup) else _text(part, name != "pre") for part in content)
    return Markup(f"<{opening}>" if name in ("img", "meta") else f"<{opening}>{inside}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """Return a table whose header repeats on each printed page."""
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", tag("thead", tag("tr", *(tag("th", name) for name in header))), tag("tbody", *body))


def document(title: str, parts: Iterable[Markup]) -> str:
    """Return a whole page. Its policy forbids scripts, and anything from outside the file."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    body = tag("body", *(piece for part in parts for piece in ("\n", part)))
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _text(text: str, cut: bool) -> str:
    text = f"{text[:LONGEST_TEXT]}…" if cut and len(text) > LONGEST_TEXT else text
    return html.escape(_HIDDEN.sub(lambda match: f"\\u{ord(match[0]):04x}", text))
