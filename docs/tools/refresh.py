"""Run the code of some pages, and renew the output and the pictures that they show.

    python docs/tools/refresh.py README.md docs/groups.md

An `output` block is replaced by what the code block before it prints, unless it is still a part of that. A picture
that the code saves is copied to where the page shows a file of that name. Read the prose afterwards: it quotes numbers.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"(?ms)^```(python|output)\n(.*?)^```")
PICTURE = re.compile(r"!\[[^]]*]\(([^)]+)\)")


def refresh(page: Path) -> None:
    """Rewrite one page, whose code runs in a temporary folder."""
    namespace, printed = {"__name__": "__main__"}, ""

    def renewed(block: re.Match[str]) -> str:
        nonlocal printed
        language, content = block.groups()
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(content, page.name, "exec"), namespace)
            printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())
        elif not content or " ".join(content.split()) not in " ".join(printed.split()):
            return f"```output\n{printed}```"
        return block.group()

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(renewed, page.read_text("utf-8"))
        for shown in map(Path, PICTURE.findall(text)):
            if Path(shown.name).exists():
                shutil.copyfile(shown.name, page.parent / shown)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
