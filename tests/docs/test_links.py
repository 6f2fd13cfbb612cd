"""Every relative link and picture in the README and the docs leads to a file, and every anchor to a heading."""

import re
from collections import Counter
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them: in lower case, without punctuation, and numbered when a heading is repeated."""
    found, seen, parsed = set(), Counter(), tokens(page)
    for heading in (parsed[index + 1] for index, token in enumerate(parsed) if token.type == "heading_open"):
        text = "".join(child.content for child in heading.children)
        slug = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
        found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
        seen[slug] += 1
    return found


def broken_links(page):
    inline = [child for token in tokens(page) for child in token.children or ()]
    for link in filter(None, (child.attrs.get("href") or child.attrs.get("src") for child in inline)):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        has_anchor = parts.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and unquote(parts.fragment) not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_and_anchors_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_check_finds_what_is_broken(tmp_path):
    (tmp_path / "other.md").write_text("# The `--set` option\n## Twice\n## Twice\n```sh\n# comment\n```\n")
    good = ["other.md#the---set-option", "other.md#twice-1", "#here", "https://example.org/gone.md"]
    bad = ["gone.md", "other.md#comment", "other.md#twice-2", "#there"]
    table = "\n".join(f"| [text]({link}) |" for link in good + bad)
    (tmp_path / "page.md").write_text(f"# Here\n\n| links |\n|---|\n{table}\n\n![picture](gone.png) `[a](code.md)`\n")
    assert list(broken_links(tmp_path / "page.md")) == [*bad, "gone.png"]
