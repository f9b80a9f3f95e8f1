"""Run the manual's code and the examples, and renew their outputs and figures.

    python docs/render.py [PAGE_OR_EXAMPLE ...]

A ``text`` block right after a ``python`` block holds what that prints.
"""

import contextlib
import io
import re
import runpy
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?P<output>\n```text\n.*?```\n)?", re.DOTALL)


def rendered(text):
    """The page with fresh outputs. Its figures are saved in the working directory."""
    namespace = vars(types.ModuleType("page"))

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], namespace)
        output = f"\n```text\n{printed.getvalue()}```\n" if block["output"] else ""
        return f"```python\n{block['code']}```\n{output}"

    return BLOCK.sub(run, text)


def pages_with_outputs():
    pages = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    return [page for page in pages if "```\n\n```text\n" in page.read_text(encoding="utf-8")]


if __name__ == "__main__":
    everything = [*pages_with_outputs(), *sorted((DOCS.parent / "examples").glob("*.py"))]
    paths, sys.argv = [Path(name).resolve() for name in sys.argv[1:]] or everything, sys.argv[:1]
    plt.switch_backend("Agg")
    with contextlib.chdir(DOCS / "figures"):
        for path in paths:
            if path.suffix == ".md":
                path.write_text(rendered(path.read_text(encoding="utf-8")), encoding="utf-8")
            else:
                runpy.run_path(str(path), run_name="__main__")
            plt.close("all")
