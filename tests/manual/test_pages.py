"""Every example of the manual runs as written, and every link leads somewhere."""

import pytest
from manual.pages import PAGES, ROOT, blocks, broken_links
from manual.reader import follow

from controllers.methods.custom.controller import CONTROLLERS


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    # A page must not work only because an earlier one defined its controller.
    monkeypatch.setattr(CONTROLLERS, "defined", {})
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_examples_run(page, scratch, gridloop):
    follow(page, gridloop)


def test_the_links_resolve():
    assert len(PAGES) > 10
    assert not {page.name: broken for page in [ROOT / "README.md", *PAGES] if (broken := broken_links(page))}


@pytest.mark.parametrize(
    ("language", "text", "complaint"),
    [
        ("python", "assert 1 > 2", "AssertionError"),
        ("sh", "gridloop run no-such-example", "ended with 2"),
        ("sh", "false | cat\ntrue", "ended with 1"),
        ("toml", '[grid]\nsource = "absent.json"', "absent.json"),
        ("toml", "[[ev]]\ncount = 3", "grid"),
        ("bash", "true", "nothing would run"),
    ],
)
def test_a_broken_example_is_found(scratch, gridloop, language, text, complaint):
    page = scratch / "page.md"
    page.write_text(f"# Title\n\n```{language}\n{text}\n```\n")
    with pytest.raises(AssertionError, match=f"(?s)page.md, line 4: .*{complaint}"):
        follow(page, gridloop)


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# `[[ev]]` keys\n## Limits\n## Limits\n[a](#ev-keys) [b](page.md#limits-1) [c](https://example.org/x)\n\n"
        "| t |\n|---|\n| [d](#limit) ![e](gone.png) `[f](code.md)` |\n"
    )
    assert broken_links(page) == ["#limit", "gone.png"]
