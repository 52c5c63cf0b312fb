"""A whole page, opened from a file in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

from jaxsem import report

pytest.importorskip("matplotlib")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--allow-file-access-from-files",
    "--dump-dom",
]
NAMES = [
    "<script>document.title='ran'</script>",
    '"><img src=x onerror="document.title=\'ran\'">',
    "</title></style></table><!--",
    "$\\bad{$ &amp; größe",
]
# The page allows no script, so a frame around it reports what the browser made of it.
FRAME = """<!DOCTYPE html><meta charset="utf-8"><pre></pre><script>
function inspect(page) {
  const all = selector => [...page.querySelectorAll(selector)];
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    tags: all("*").map(element => element.localName),
    attributes: all("*").flatMap(element => element.getAttributeNames()),
    prose: all("h1, h2, p, caption, figcaption").map(element => element.innerText),
    cells: all("td, th").map(element => element.innerText.trim()),
    images: all("img").map(image =>
      [image.src.slice(0, 14), image.naturalWidth > 400 && image.height > 50, image.alt]),
    alignment: page.defaultView.getComputedStyle(page.querySelector("td.jaxsem-number")).textAlign,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script><iframe src="page.html" width="700" onload="inspect(this.contentDocument)"></iframe>"""


def hostile_document():
    parameters = pd.DataFrame(
        {
            "lhs": NAMES[0],
            "op": "=~",
            "rhs": NAMES[1:],
            "group": NAMES[2],
            "label": NAMES[3],
            "est": -0.25,
            "free": True,
        }
    )
    square = pd.DataFrame(0.125, NAMES, NAMES)
    blocks = [
        report.Heading(NAMES[0]),
        report.Note(NAMES[1], alert=True),
        report.Facts(NAMES[2], [(NAMES[0], 85.306)], (NAMES[1],)),
        report.Parameters(parameters),
        report.Table(square, NAMES[3], index=True),
        report.Picture(report.path_diagram(parameters), NAMES[0]),
        report.Picture(report.residual_heatmap(square), NAMES[1]),
    ]
    return report.Document(NAMES[2], blocks)


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_a_page_shows_its_tables_and_pictures_and_runs_nothing(tmp_path):
    (tmp_path / "page.html").write_text(hostile_document().page(), encoding="utf-8")
    (tmp_path / "frame.html").write_text(FRAME, encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        CHROMIUM,
        *FLAGS,
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "frame.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=90).stdout
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1]))

    assert seen["title"] == NAMES[2]
    assert seen["prose"] == [NAMES[2], *NAMES, *NAMES[:2]]
    assert {*NAMES, f"Group 1 [{NAMES[2]}]:", f"({NAMES[3]})", "85.306", "-0.250", "0.125"} <= set(seen["cells"])
    assert seen["images"] == [["data:image/png", True, name] for name in NAMES[:2]]
    assert seen["tags"].count("table") == 3
    assert not {"script", "link", "iframe", "a"} & set(seen["tags"])
    assert not [name for name in seen["attributes"] if name.startswith("on")]
    assert (seen["alignment"], seen["overflow"]) == ("right", 0)
