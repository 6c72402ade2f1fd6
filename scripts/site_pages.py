"""Gather the site's pages in build/pages: the manual, the README, the files that they link to, and the API."""

import importlib
import posixpath
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "build/pages"
NAMED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def place_of(source: str) -> str:
    """Where a file of the repository goes in the site."""
    if source.startswith("docs/"):
        return source.removeprefix("docs/")
    return NAMED.get(source) or f"source/{source.removesuffix('.md')}.md"


def target_of(source: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def relinked(source: str, markdown: str) -> str:
    folder = posixpath.dirname(place_of(source)) or "."
    return LINK.sub(lambda link: posixpath.relpath(place_of(target_of(source, link[0])), folder), markdown)


def linked_pages() -> dict[str, str]:
    """By their place, the manual's pages and one for each file outside docs/ that a link leads to."""
    pages = {}
    waiting = [*NAMED, *(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
    seen = set(waiting)
    while waiting:
        source = waiting.pop()
        text = (ROOT / source).read_text("utf-8")
        if source.endswith(".md"):
            targets = {target_of(source, link) for link in LINK.findall(text)}
            found = {target for target in targets - seen if not target.startswith("docs/")}
            waiting += found
            seen |= found
            text = relinked(source, text)
        else:
            text = f"# {source}\n\n````{Path(source).suffix[1:]}\n{text}````\n"
        pages[place_of(source)] = text
    return pages


def api_page(name: str) -> str:
    module = importlib.import_module(name)
    members = [member for member in module.__all__ if callable(getattr(module, member))]
    return "\n\n".join([f"# {name}", module.__doc__ or "", *(f"::: {name}.{member}" for member in members)])


def main() -> None:
    pages = linked_pages()
    for name in re.findall(r"reference/([\w.]+)\.md", (ROOT / "mkdocs.yml").read_text()):
        pages[f"reference/{name}.md"] = api_page(name)
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    for place, text in pages.items():
        (PAGES / place).parent.mkdir(parents=True, exist_ok=True)
        (PAGES / place).write_text(text, "utf-8")


if __name__ == "__main__":
    main()
