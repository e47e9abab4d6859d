"""In a docstring, |x| is an absolute value and *args is Python, and neither is markup.

Nor does a colon in the description of an attribute introduce its type.
"""

import re

MARKUP_OUTSIDE_CODE = re.compile(r"(``.*?``|`.*?`|^\s*(?:>>>|\.\.\.) .*)|(\||(?<=, )\*(?=args))")


def escape(app, what, name, value, options, lines):
    lines[:] = [
        MARKUP_OUTSIDE_CODE.sub(lambda found: found[1] or "\\" + found[2], line) for line in lines
    ]


def untype(app, what, name, value, options, lines):
    if what in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = ": " + lines[0]  # Napoleon takes what precedes the first colon for the type.


def setup(app):
    app.connect("autodoc-process-docstring", untype, priority=400)
    app.connect("autodoc-process-docstring", escape)
    return {"parallel_read_safe": True}
