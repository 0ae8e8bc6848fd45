"""Execute the notebooks, and store them with their results and small plots."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

#: Run before the first cell, and not stored.
_PREAMBLE = """%matplotlib inline
%config InlineBackend.print_figure_kwargs = {"dpi": 70, "bbox_inches": "tight"}"""


def refresh(file: Path) -> None:
    notebook = nbformat.read(file, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_PREAMBLE))
    NotebookClient(notebook, record_timing=False).execute()
    del notebook.cells[0]
    for number, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), start=1):
        # Warnings hold local paths.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for part in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            part.execution_count = number
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, file)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("files", nargs="*", type=Path, help="the default is all of them")
    every = sorted(Path(__file__).with_name("notebooks").glob("*.ipynb"))
    for file in options.parse_args().files or every:
        refresh(file)
        print(f"Wrote {file.name}", flush=True)


if __name__ == "__main__":
    main()
