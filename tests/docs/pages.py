"""The manual's pages, parsed as GitHub shows them."""

import re
from collections import Counter
from functools import cache
from pathlib import Path

from markdown_it import MarkdownIt

CHECKOUT = Path(__file__).resolve().parents[2]
PAGES = sorted(
    str(path.relative_to(CHECKOUT))
    for pattern in ("*.md", "docs/**/*.md", "examples/**/README.md")
    for path in CHECKOUT.glob(pattern)
)


@cache
def _blocks(page):
    return MarkdownIt().enable("table").parse((CHECKOUT / page).read_text())


def _spans(page):
    return [span for block in _blocks(page) for span in block.children or ()]


def _title(blocks, opening):
    return "".join(span.content for span in blocks[opening + 1].children)


def links(page):
    return [span.attrs.get("href") or span.attrs["src"] for span in _spans(page) if span.type in ("link_open", "image")]


def anchors(page):
    blocks = _blocks(page)
    titles = (_title(blocks, place) for place, block in enumerate(blocks) if block.type == "heading_open")
    counts = Counter(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{anchor}-{repeat}" if repeat else anchor for anchor, count in counts.items() for repeat in range(count)}


def inline_code(page):
    return [span.content for span in _spans(page) if span.type == "code_inline"]


def code_blocks(page):
    """Each as (heading, language, code). An indented block has the language ""."""
    blocks, heading = _blocks(page), None
    for place, block in enumerate(blocks):
        if block.type == "heading_open":
            heading = _title(blocks, place)
        elif block.type in ("fence", "code_block"):
            yield heading, block.info, block.content


def shell_sections(page):
    """The shell blocks under each heading."""
    sections = {}
    for heading, language, code in code_blocks(page):
        if language == "sh":
            sections.setdefault(heading, []).append(code)
    return sections
