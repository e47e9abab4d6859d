from html.parser import HTMLParser

from matplotlib.figure import Figure

from validation._output.html import Page

MARKUP = '"><marquee>a & b</marquee>'


class Reader(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(page.render())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_whatever_is_passed_in_stays_text():
    page = Page(MARKUP)
    page.heading(MARKUP, anchor=MARKUP)
    page.text(MARKUP)
    page.items([MARKUP])
    page.preformatted(MARKUP)
    page.verdict(MARKUP, ok=False)
    with page.folded(MARKUP):
        page.table([MARKUP], [[MARKUP], [3 * MARKUP]], caption=MARKUP)
    page.figure(Figure(figsize=(1, 1)), MARKUP)
    reader = Reader(page)
    assert "marquee" not in dict(reader.tags)
    assert reader.texts.count(MARKUP) == 12
    assert dict(reader.tags)["td"]["data-name"] == MARKUP
    image = dict(reader.tags)["img"]
    assert image["alt"] == MARKUP
    assert image["src"].startswith("data:image/png;base64,")


def test_only_columns_of_numbers_align_right():
    page = Page("title")
    page.table(["name", "value", "share"], [["a", 1 / 3, "5%"], ["7", None, "–"]])
    reader = Reader(page)
    styles = [attributes.get("class") for tag, attributes in reader.tags if tag == "th"]
    assert styles == [None, "number", "number"]
    assert "0.3333" in reader.texts
