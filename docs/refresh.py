"""Run the manual's programs, and write their output in place: ``python docs/refresh.py [pages and notebooks]``."""

from __future__ import annotations

import io
import os
import re
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n\n```text\n(?P<output>(?:(?!```).*\n)*)```", re.M)
"""An example is a block of Python with a block of its output right below. Other blocks are not run."""


def pages() -> list[Path]:
    found = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("*/*.md"))]
    return [page for page in found if EXAMPLE.search(page.read_text(encoding="utf-8"))]


def outputs(text: str) -> list[str]:
    """Run a page's examples as one program, in an empty folder, and return what each of them prints."""
    names: dict[str, object] = {}
    printed = []
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
        for example in EXAMPLE.finditer(text):
            with redirect_stdout(io.StringIO()) as stream:
                exec(example["code"], names)
            printed.append(stream.getvalue())
    return printed


def refresh_page(path: Path) -> None:
    text = path.read_text(encoding="utf-8")
    printed = iter(outputs(text))
    text = EXAMPLE.sub(lambda example: f"```python\n{example['code']}```\n\n```text\n{next(printed)}```", text)
    path.write_text(text, encoding="utf-8")


def refresh_notebook(path: Path) -> None:
    """Execute a notebook, with small plots and no timings or progress bars."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.metadata.clear()
    client = NotebookClient(
        notebook,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=["--InlineBackend.print_figure_kwargs={'dpi': 70, 'bbox_inches': 'tight'}"],
    )
    client.execute(cwd=path.parent, env={**os.environ, "TQDM_DISABLE": "1", "MPLBACKEND": "inline"})
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [*map(Path, sys.argv[1:])] or [*pages(), *sorted(DOCS.parent.glob("tutorials/*.ipynb"))]:
        (refresh_notebook if path.suffix == ".ipynb" else refresh_page)(path)
