"""The examples in the README, the docs and the docstrings run as written."""

import doctest
import importlib
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bqr_models as bqr

ROOT = Path(__file__).parents[1]
RUN_NUTS = {"docs/pymc.md", "docs/custom.md"}
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)

pytestmark = pytest.mark.filterwarnings("ignore:Dataset.to_array is deprecated")  # in ArviZ 1.3


def holding(marker, paths):
    found = (path for path in sorted(paths) if marker in path.read_text(encoding="utf-8"))
    return [path.relative_to(ROOT).as_posix() for path in found]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.slow if page in RUN_NUTS else ())
        for page in holding("```python", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
    ],
)
def test_page(page):
    text, names = (ROOT / page).read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # so a traceback gives the page's line
        exec(compile(padding + block[1], ROOT / page, "exec"), names)


@pytest.mark.parametrize("source", holding(">>> ", ROOT.glob("bqr_models/**/*.py")))
def test_docstrings(source):
    name = source.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(importlib.import_module(name), optionflags=flags)
    assert result.failed == 0 < result.attempted


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split()
    packages = ["models", "priors", "papers", "classical", "distributions"]
    names = [f"{each}.{name}" for each in packages for name in getattr(bqr, each).__all__]
    assert {*bqr.__all__, *names} - {*page, *packages} == set()


@pytest.mark.parametrize("page", holding("](", [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]))
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", (ROOT / page).read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_keeps_its_figures(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    for cell in cells:
        if cell["cell_type"] == "code" and re.search(r"\.plot\w*\(", "".join(cell["source"])):
            assert any("image/png" in output.get("data", {}) for output in cell["outputs"])
