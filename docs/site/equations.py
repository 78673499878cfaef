"""Sphinx extension: typeset equations as MathML at build time, so a reader needs no script or network."""

from importlib.resources import files

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger


def typeset(translator, node):
    tag, display = ("div", "block") if isinstance(node, nodes.math_block) else ("span", "inline")
    mathml = convert(node.astext().strip(), display=display)
    if "\\" in mathml:
        getLogger(__name__).warning("This equation has an unknown command: %s", node.astext(), location=node)
    translator.body.append(f'<{tag} class="equation">{mathml}</{tag}>')
    raise nodes.SkipNode


def ship_font(app, error):
    """Without a mathematical font, a browser cannot stretch brackets."""
    if error is None and app.builder.format == "html":
        font = files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf"
        (app.outdir / "_static" / "math.ttf").write_bytes(font.read_bytes())


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("build-finished", ship_font)
