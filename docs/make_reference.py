"""Write the API reference from the docstrings: python docs/make_reference.py."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import bqr_models as bqr
import bqr_models.sklearn

PAGE = Path(__file__).with_name("reference.md")
_OPENING = """# API reference

Everything public, after `import bqr_models as bqr`. `help()` on a name gives its formula, its
result and examples. This page is written from the docstrings by `docs/make_reference.py`."""
_FIELDS = re.compile(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", re.M | re.S)


def reference() -> str:
    """Return the page."""
    parts = [_OPENING]
    for module in (bqr, bqr.models, bqr.priors, bqr.papers, bqr.classical, bqr.distributions):
        parts += _section(module.__name__.replace("bqr_models", "bqr"), module, module.__all__)
    parts += _section("bqr_models.sklearn", bqr_models.sklearn, ["BayesianQuantileRegressor"])
    for result in (bqr.Fit, bqr.EMVSFit, bqr.classical.ClassicalFit, bqr.classical.TwoPieceFit):
        parts += _section(result.__name__, result, [name for name in dir(result) if name[0] != "_"])
    return "\n\n".join(parts) + "\n"


def _section(title: str, owner: Any, names: list[str]) -> Iterator[str]:
    yield f"## `{title}`"
    for name in names:
        member = getattr(owner, name)
        if isinstance(member, ModuleType) or not (callable(member) or type(member) is property):
            continue
        text = (inspect.getdoc(member) or "").replace("``", "`")
        yield f"### `{name}`"
        yield from _signature(name, member)
        yield text.partition("\n")[0]
        if rows := [row for block in _FIELDS.findall(text) for row in _rows(block)]:
            yield "\n".join(["| name | type | meaning |", "|---|---|---|", *rows])


def _signature(name: str, member: Any) -> Iterator[str]:
    if type(member) is property or (inspect.isclass(member) and issubclass(member, Exception)):
        return
    signature = inspect.signature(getattr(member, "dist", member))
    bare = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self" and each.name[0] != "_"
    ]
    yield f"`{name}{'.dist' * hasattr(member, 'dist')}{inspect.Signature(bare)}`"


def _rows(block: str) -> Iterator[str]:
    for entry in re.split(r"\n(?=\S)", block.replace("|", "\\|")):
        heading, _, meaning = entry.partition("\n")
        name, _, kind = heading.partition(" : ")
        yield f"| `{name}` | {kind} | {' '.join(meaning.split())} |"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
