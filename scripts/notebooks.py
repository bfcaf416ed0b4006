"""Run the manual's notebooks, and put them into the site: a hook of MkDocs.

Each docs/notebooks/*.ipynb is a page, so links to it and from it are written as in the repository.
A cell that fails stops the build, which is how CI tests the notebooks.
"""

from __future__ import annotations

import shutil
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from mkdocs.structure.files import File
from nbclient import NotebookClient

_SECONDS_A_CELL = 900


def execute(notebook: Any, folder: str | Path) -> None:
    """Run a notebook in a folder, and fill in its outputs."""
    client = NotebookClient(notebook, timeout=_SECONDS_A_CELL, kernel_name="python3")
    manager = client.create_kernel_manager()
    # With no folders of kernels, "python3" is this interpreter, whatever the user has registered.
    manager.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
    with TemporaryDirectory() as sockets:
        manager.transport = "ipc"  # which opens no port
        manager.ip = f"{sockets}/kernel"
        client.execute(cwd=str(folder), cleanup_kc=True)


class _Notebook(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Any, config: Any) -> None:
    """Make a page of each notebook."""
    for file in list(files):
        if not file.src_uri.endswith(".ipynb"):
            continue
        files.remove(file)
        files.append(
            _Notebook(file.src_uri, file.src_dir, file.dest_dir, config.use_directory_urls)
        )


def on_page_read_source(page: Any, config: Any) -> str | None:
    """Return a notebook as Markdown, with what it shows when it is run in an empty folder."""
    if not isinstance(page.file, _Notebook):
        return None
    source = Path(config.docs_dir, page.file.src_uri)
    notebook = nbformat.read(source, as_version=4)
    with TemporaryDirectory() as folder:
        execute(notebook, folder)
    download = f'<p><a href="{source.name}" download>Download this notebook</a></p>'
    return "\n\n".join([*map(_cell, notebook.cells), download])


def _cell(cell: Any) -> str:
    """Return a cell as Markdown. nbconvert would not find its templates from a layered .venv."""
    if cell.cell_type != "code":
        return cell.source
    shown = "".join(map(_output, cell.outputs))
    return f'```python\n{cell.source}\n```\n\n<div class="output">{shown}</div>'


def _output(output: Any) -> str:
    forms = output.get("data", {"text/plain": output.get("text", "")})
    if "text/html" in forms:
        return forms["text/html"]
    if "image/png" in forms:
        return f'<img alt="A figure" src="data:image/png;base64,{forms["image/png"]}">'
    return f"<pre>{escape(forms.get('text/plain', ''))}</pre>"


def on_post_page(output: str, page: Any, config: Any) -> None:
    """Put the notebook itself beside its page."""
    if isinstance(page.file, _Notebook):
        folder = Path(page.file.abs_dest_path).parent
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(config.docs_dir, page.file.src_uri), folder)
