"""The manual as a site. From the repository's root: sphinx-build -W -c docs/site . site"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "setvalued"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "equations", "pages", "scripts"]

# Each page keeps its path in the repository, so the same links work in both.
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    "docs",
    "docs/**",
    "examples",
    "examples/*",
]
exclude_patterns = [".*", "site", "docs/**.py"]
source_suffix = {".md": "markdown", ".py": "markdown", ".rst": "restructuredtext"}

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only. An apostrophe is often a transpose.

default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, tuple, Mapping, Sequence"}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
