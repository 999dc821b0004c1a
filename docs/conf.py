"""The manual as a site: pip install -e '.[docs]' && sphinx-build docs site"""

import re
from pathlib import Path

import tdmc

project, release, html_title = "tdmc", tdmc.__version__, "tdmc"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
html_static_path = html_css_files = ["code.css"]
myst_heading_anchors, smartquotes = 3, False
default_role = "literal"  # docstrings use backticks as Markdown does
autodoc_typehints, autodoc_preserve_defaults = "none", False
python_maximum_signature_line_length = 100

ATTRIBUTES = re.compile(r"([a-z_]+(?:, [a-z_]+)*): (.*)")


def readme_as_front_page(app, name, source):
    """Its links are from the folder above."""
    if name == "index":
        text = Path(app.srcdir).with_name("README.md").read_text()
        source[0] = re.sub(r"\]\((?!http)", "](../", text).replace("../docs/", "") + source[0]


def attributes_as_lists(app, what, name, thing, options, lines):
    """Docstrings give each attribute as `name: meaning`, and indent any further lines."""
    found, listing = [], False
    for line in lines:
        if entry := ATTRIBUTES.fullmatch(line):
            found += ["", ", ".join(f"`{n}`" for n in entry[1].split(", ")), f"    {entry[2]}"]
        else:
            found.append(f"    {line.strip()}" if listing else line)
        listing = bool(entry or (listing and line))
    lines[:] = found


def no_constructor_for_results(app, what, name, thing, options, signature, returned):
    made_by_jobs = hasattr(thing, "__dataclass_fields__") and thing is not tdmc.Branching
    return ("", None) if what == "class" and made_by_jobs else None


def setup(app):
    app.connect("source-read", readme_as_front_page)
    app.connect("autodoc-process-docstring", attributes_as_lists)
    app.connect("autodoc-process-signature", no_constructor_for_results)
