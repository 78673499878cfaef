"""Sphinx extension: the site's menu and its front page.

The menu follows the links of the README and of the examples' index. A page that neither names comes last.
"""

import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def in_order(index: str, pattern: str) -> list[str]:
    """Return the pages that match a pattern, in the order of an index's last links to them."""
    text, folder = (ROOT / index).read_text(encoding="utf-8"), (ROOT / index).parent

    def place(path: Path) -> tuple[bool, int, Path]:
        found = text.rfind(f"({path.relative_to(folder).as_posix()})")
        return found < 0, found, path

    return [
        path.relative_to(ROOT).with_suffix("").as_posix() for path in sorted(ROOT.glob(pattern), key=place)
    ]


def add_menu(app, name, source):
    if name != app.config.root_doc:
        return
    sections = {
        "Manual": [*in_order("README.md", "docs/**/*.md"), "CONTRIBUTING", "CHANGELOG"],
        "Learn": ["examples/README", *in_order("examples/README.md", "examples/*.py")],
        "Reference": [f"docs/reference/{m}" for m in ("setvalued", "setvalued.plotting", "kalman_baselines")],
    }
    for caption, pages in sections.items():
        source[0] += "\n".join(
            ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
        )


def renew_menu(app, env, added, changed, removed):
    return [app.config.root_doc] if added or removed else []


def add_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("env-get-outdated", renew_menu)
    app.connect("build-finished", add_index)
