"""The manual's pages, as examples, headings and links."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted((ROOT / "docs").glob("*.md"))


@dataclass(frozen=True)
class Block:
    language: str
    text: str
    line: int
    """Of its first line in the page, from 1."""
    name: str | None
    """The file that it is, if the paragraph before it says "as `name.ext`"."""


def _tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    found = []
    tokens = _tokens(page)
    for at, token in enumerate(tokens):
        if token.type == "fence":
            before = tokens[at - 2].content if at and tokens[at - 1].type == "paragraph_close" else ""
            names = re.findall(r"\bas\s+`([\w-]+\.(?:py|toml|csv|json|txt|m|dss|sh))`", before)
            found.append(Block(token.info.strip(), token.content, token.map[0] + 2, names[-1] if names else None))
    return found


def anchors(page):
    """As GitHub makes them."""
    found = []
    tokens = _tokens(page)
    for at, token in enumerate(tokens):
        if token.type == "heading_open":
            title = "".join(child.content for child in tokens[at + 1].children)
            stem = anchor = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            repeats = 0
            while anchor in found:
                repeats += 1
                anchor = f"{stem}-{repeats}"
            found.append(anchor)
    return found


def broken_links(page):
    broken = []
    for child in (child for token in _tokens(page) for child in token.children or ()):
        link = child.attrs.get("href") or child.attrs.get("src")
        if not link or (parts := urlsplit(link)).scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        anchored = parts.fragment and target.suffix == ".md"
        if not target.exists() or (anchored and unquote(parts.fragment) not in anchors(target)):
            broken.append(link)
    return broken
