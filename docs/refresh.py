"""Run the README and the tutorials, and rewrite the output and figures that they show.

python docs/refresh.py [PAGE ...]
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent.absolute()
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def run(page, folder):
    """The page with fresh output, and the names that its code defined. It works in `folder`."""
    names = {"__name__": "__main__"}

    def with_output(block):
        # From a file, as in a script: the compiler reads a model's source.
        script = Path(folder, f"{page.stem}_{block.start()}.py")
        script.write_text(block[1])
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], str(script), "exec"), names)
        shown = f"```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{block[1]}```\n{shown}"

    for table in (HERE.parent / "examples").glob("*.csv"):
        shutil.copy(table, folder)
    with contextlib.chdir(folder):
        return BLOCK.sub(with_output, page.read_text()), names


if __name__ == "__main__":
    pages = HERE.with_name("README.md"), *sorted(HERE.glob("tutorials/*.md"))
    for page in [Path(name).absolute() for name in sys.argv[1:]] or pages:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(run(page, folder)[0])
            for figure in Path(folder).glob("*.png"):
                shutil.copy(figure, HERE if page == pages[0] else page.parent)
