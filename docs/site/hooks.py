"""What MkDocs needs to build the site: the pages outside docs/, and mathematics as MathML."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_config(config: Any) -> None:
    """List the notebooks after the guides."""
    config.nav.insert(3, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Files, config: Any) -> Files:
    """Add the pages at the top of the repository, and each notebook with its stored pictures."""
    add = lambda name, content: files.append(File.generated(config, name, content=content))
    for source, name in OUTSIDE.items():
        text = (ROOT / source).read_text().replace("](docs/", "](")
        text = text.replace("](notebooks)", f"](notebooks/{NOTEBOOKS[0].stem}.md)")
        add(name, text.replace("](CONTRIBUTING.md", "](contributing.md"))
    for path in NOTEBOOKS:
        text, made = MarkdownExporter().from_filename(str(path), {"output_files_dir": path.stem})
        add(f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../"))
        for name, picture in made["outputs"].items():
            add(f"notebooks/{name}", picture)
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Lead a link to a notebook's file to its page."""
    return re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Typeset the formulas now, so that a page needs no script."""

    def typeset(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S
    )
