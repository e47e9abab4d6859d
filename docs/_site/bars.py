"""In a docstring, |x| is an absolute value and *args is Python, and neither is markup."""

import re

MARKUP_OUTSIDE_CODE = re.compile(r"(``.*?``|`.*?`|^\s*(?:>>>|\.\.\.) .*)|(\||(?<=, )\*(?=args))")


def escape(app, what, name, value, options, lines):
    lines[:] = [
        MARKUP_OUTSIDE_CODE.sub(lambda found: found[1] or "\\" + found[2], line) for line in lines
    ]


def setup(app):
    app.connect("autodoc-process-docstring", escape)
    return {"parallel_read_safe": True}
