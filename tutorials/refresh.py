"""Execute the notebooks in place, with small plots and no timings or progress bars: ``python tutorials/refresh.py``."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def refresh(path: Path) -> None:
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
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
