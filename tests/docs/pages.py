"""The manual's pages, read as a Markdown renderer reads them."""

import functools
import re
from dataclasses import dataclass, field
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PACKAGES = (
    "sdk/perpro",
    "sidecar/perpro_sidecar",
    "gateway/perpro_gateway",
    "engines/perpro_engines",
    "cli/perpro_cli",
)


@dataclass
class Section:
    """What stands between one heading and the next."""

    title: str
    level: int
    anchor: str
    paragraphs: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    """Of all its tables. Each maps the headers of the columns to the cells."""
    blocks: list = field(default_factory=list)
    """The language and the text of each fenced block."""


@dataclass
class Page:
    sections: list = field(default_factory=list)
    links: list = field(default_factory=list)
    spans: list = field(default_factory=list)
    """Whatever stands in backticks."""

    def section(self, title):
        (found,) = (section for section in self.sections if section.title == title)
        return found

    def chapter(self, title):
        """A section and those under it."""
        first = self.section(title)
        found = [first]
        for section in self.sections[self.sections.index(first) + 1 :]:
            if section.level <= first.level:
                break
            found.append(section)
        return found


def reference(name):
    return read_page(DOCS / "reference" / name)


@functools.cache
def read_page(path):
    page, tokens = Page(), MarkdownIt("commonmark").enable("table").parse(path.read_text())
    section, headers, cells = Section("", 0, ""), [], []
    for before, token in zip([None, *tokens], tokens, strict=False):
        for child in token.children or ():
            page.links += [child.attrs[name] for name in ("href", "src") if name in child.attrs]
            page.spans += [child.content] if child.type == "code_inline" else []
        match token.type, before and before.type:
            case "inline", "heading_open":
                section = Section(token.content, int(before.tag[1]), _anchor(token, page))
                page.sections.append(section)
            case "inline", "paragraph_open":
                section.paragraphs.append(token.content.replace("\n", " "))
            case "inline", "th_open" | "td_open":
                cells.append(token.content)
            case "thead_close", _:
                headers, cells = cells, []
            case "tr_close", "td_close":
                section.rows.append(dict(zip(headers, cells, strict=True)))
                cells = []
            case "fence", _:
                section.blocks.append((token.info, token.content))
    return page


def _anchor(heading, page):
    """As GitHub makes it. A repeated heading gets a number."""
    text = "".join(child.content for child in heading.children if child.type in ("text", "code_inline"))
    plain = anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
    taken, number = {section.anchor for section in page.sections}, 0
    while anchor in taken:
        anchor = f"{plain}-{(number := number + 1)}"
    return anchor


def spans(text):
    return re.findall(r"`([^`]+)`", text)


def column(sections, header):
    """All that stands in backticks in the columns with this header."""
    return [span for section in sections for row in section.rows for span in spans(row.get(header, ""))]


def choices_in(meaning):
    """Those of a sentence like "One of `a`, `b` or `c`."."""
    sentence = re.search(r"One of ((?:`[^`]+`(?:, | or )?)+)\.", meaning)
    return spans(sentence[1]) if sentence else []


def by_name(pairs):
    """A dictionary, for things that must not be described twice."""
    found = {}
    for name, value in pairs:
        assert name not in found, f"{name} is there twice"
        found[name] = value
    return found
