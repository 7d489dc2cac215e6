"""Every Python example of the manual runs. A page's blocks make one program."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compiling import quick_options

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The examples are small, so nearly all their time goes to the compiler.
QUICK = " ".join(f"--{name}={str(value).lower()}" for name, value in quick_options().items())


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, programs):
    script = tmp_path / "example.py"
    sharing = f"__import__('jaxbid').enable_cache({str(programs)!r})"
    script.write_text("\n".join([sharing, *blocks(page)]), encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "agg", "XLA_FLAGS": QUICK}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
