"""Makes the pictures of the README and the docs: `python docs/make_figures.py [PAGE …]`.

A page's Python is run as written, and each picture that it both saves and shows is kept in docs/figures.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
CONFIGS = DOCS.parent / "configs"


def make_figures(page: Path) -> None:
    text = page.read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    if not (pictures := [name for name in re.findall(r"figures/([\w-]+\.png)\)", text) if name in code]):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(CONFIGS, "configs")
        shutil.copy(CONFIGS / "van_drivers.csv", folder)
        exec(code, {})
        for name in pictures:
            print("Made", shutil.copy(name, DOCS / "figures"))


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]):
        make_figures(path)
