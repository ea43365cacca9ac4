"""The manual: its examples run, its links lead somewhere, and it names all that is public."""

import re
import subprocess
import sys

import pytest

import unsketch
from testbed.servers import environment
from tests.helpers import ROOT, slow, tool
from unsketch_service.settings import Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """A `bash` block is not run: it installs, serves or benchmarks."""
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.parametrize(
    "page",
    [slow(p) if p.name == "sdk.md" else p for p in PAGES if blocks(p, "(?:python|sh)")],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, service, tmp_path):
    for program in set(re.findall(r"^(cc|curl) ", blocks(page, "sh"), re.M)):
        tool(program)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for interpreter, language in (([sys.executable], "python"), (["sh", "-eu"], "sh")):
        ran = subprocess.run(
            [*interpreter, "-c", blocks(page, language)],
            cwd=tmp_path,
            env=environment(url=service.url),
            capture_output=True,
            text=True,
        )
        assert ran.returncode == 0, ran.stdout + ran.stderr
        assert '"status":"failed"' not in ran.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-").rstrip("?") for heading in headings]


def test_every_setting_and_error_is_documented():
    named = set(re.findall(r"UNSKETCH_(\w+)", (ROOT / "docs/operations.md").read_text()))
    assert named == {name.upper() for name in Settings.model_fields}
    sdk = (ROOT / "docs/sdk.md").read_text()
    assert [name for name in unsketch.__all__ if name.endswith("Error") and name not in sdk] == []
