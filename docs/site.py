"""MkDocs hooks that add the pages which are made from other files, so that nothing is written twice.

The README is the home page. Each name in the tables of api.md gets a reference entry from its docstring. A file outside
docs/ that a page links to, such as an example, gets a page of its own.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
ROW = re.compile(r"^\| `([\w.]+)` \|(.*?)\|", re.MULTILINE)
NAME = re.compile(r"`(\w+)`")
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)([^)#\s]+)(?=[^)\s]*\))")
HOME = "README.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the reference, and every file outside docs/ that can be reached from the README or a page."""
    for section in (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        entries = [f"::: {module}.{name}\n" for module, names in ROW.findall(section) for name in NAME.findall(names)]
        files.append(
            File.generated(config, f"reference/{title.lower()}.md", content="\n".join([f"# {title}\n", *entries]))
        )

    pages = [f"docs/{file.src_uri}" for file in files.documentation_pages() if not file.generated_by]
    outside = {
        HOME,
        *(target for page in [HOME, *pages] for target in _targets(page) if not target.startswith("docs/")),
    }
    for path in sorted(outside | set(_targets("CONTRIBUTING.md")) - set(pages)):
        text = (ROOT / path).read_text("utf-8")
        text = _relink(text, path) if path.endswith(".md") else f"# {path}\n\n```{Path(path).suffix[1:]}\n{text}```\n"
        files.append(File.generated(config, _address(path), content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point a page's links at the site's copies, and the names in api.md at their reference entries."""
    if page.file.generated_by:
        return markdown
    if page.file.src_uri == "api.md":
        markdown = ROW.sub(lambda row: f"| `{row[1]}` |" + NAME.sub(rf"[`\1`][{row[1]}.\1]", row[2]) + "|", markdown)
    markdown = markdown.replace("```yaml sweep", "```yaml")  # The second word is for the tests.
    return _relink(markdown, f"docs/{page.file.src_uri}")


def _targets(path: str) -> list[str]:
    """Return the files that a Markdown file links to. All paths here start at the repository's root."""
    found = (_resolve(link, path) for link in LINK.findall((ROOT / path).read_text("utf-8")))
    return [target for target in found if (ROOT / target).is_file()]


def _resolve(link: str, path: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(path), link))


def _address(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == HOME else f"source/{path.removesuffix('.md')}.md"


def _relink(text: str, path: str) -> str:
    def moved(link: re.Match[str]) -> str:
        target = _resolve(link[0], path)
        folder = posixpath.dirname(_address(path)) or "."
        return posixpath.relpath(_address(target), folder) if (ROOT / target).is_file() else link[0]

    return LINK.sub(moved, text)
