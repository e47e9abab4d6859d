"""On the site, a plot opens in full at a click, and a phone shows its stacked form.

`redraw.py` writes that form to images/stacked. A page names only the whole picture, so it reads as
well as a plain file.
"""

from pathlib import Path

from docutils import nodes
from sphinx import addnodes


def plots(tree):
    """Every picture but the thumbnails, which lead to their pages."""
    links = tree.findall(lambda node: isinstance(node, nodes.reference | addnodes.pending_xref))
    thumbnails = [image for link in links for image in link.findall(nodes.image)]
    return [image for image in tree.findall(nodes.image) if image not in thumbnails]


def add_stacked(app, tree):
    for image in plots(tree):
        whole = Path(image["uri"])
        narrow = (whole.parent / "stacked" / whole.name).as_posix()
        if Path(app.env.relfn2path(narrow)[1]).exists():
            twin = nodes.image(uri=narrow, alt=image["alt"], classes=["stacked"])
            image.parent.insert(image.parent.index(image) + 1, twin)


def link_to_whole(app, tree, page):
    for image in plots(tree):
        if "stacked" not in image["classes"]:
            target = "../" * page.count("/") + f"_images/{app.env.images[image['uri']][1]}"
        link = nodes.reference(refuri=target, reftitle="Open in full", internal=True)
        link["classes"] = ["plot", *image["classes"]]
        image.parent.replace(image, link)
        link += image


def setup(app):
    app.connect("doctree-read", add_stacked, priority=400)  # Before Sphinx collects the files.
    app.connect("doctree-resolved", link_to_whole)
    return {"parallel_read_safe": True}
