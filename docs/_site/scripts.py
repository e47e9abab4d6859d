"""A link to a script that stands alone on its line is followed, on the site, by the script itself.

The page then needs no directive, and reads as well as a plain file.
"""

import re

LINK = re.compile(r"^\[[^\]]+\]\((\S+\.py)\)$", re.MULTILINE)


def list_scripts(app, name, source):
    source[0] = LINK.sub(r"\g<0>\n\n```{literalinclude} \1\n```", source[0])


def setup(app):
    app.connect("source-read", list_scripts)
    return {"parallel_read_safe": True}
