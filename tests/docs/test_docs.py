"""The examples in the docs run, and the docs list what there is."""

import gc
import importlib
import re
import sys
import tomllib
import types
from pathlib import Path

import pytest

import aeroms
import aeroms_specs
from aeroms.ordering import ordered_steps
from aeroms.pipeline import load_pipeline
from aeroms.registry import KINDS, Registry
from aeroms_specs import Journal, Variable
from aeroms_specs.conformance import checks

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: The demo whose output a page's Python examples expect in ./out.
DEMOS = {"api.md": "q-ams", "writing-a-plugin.md": "q-ams", "atofms.md": "atofms"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def text(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.name)
def test_pipelines_load(page):
    registry = Registry()
    for block in blocks(page, "toml"):
        pipeline = load_pipeline(tomllib.loads(block), registry)
        assert len(pipeline.steps) > 1
        # The others leave the user's own map to be filled in.
        if pipeline.instrument == "atofms" or "\ntime = " in block:
            assert ordered_steps(pipeline, Journal())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name in DEMOS:
        assert cli("demo", DEMOS[page.name], "-o", "out").exit_code == 0
    notebook = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    for block in blocks(page, "python"):
        exec(block, vars(notebook))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


def test_the_api_page_lists_the_public_names():
    page = text("api.md")
    for name in (*aeroms.__all__, *aeroms_specs.__all__):
        assert re.search(rf"`{name}[`(]", page), name
    for module, names in re.findall(r"^\| `(aeroms_specs[.\w]*)` \| (.*) \|", page, re.MULTILINE):
        assert set(re.findall(r"`(\w+)`", names)) <= set(dir(importlib.import_module(module)))


def test_the_reference_has_every_hook_and_check():
    names = [hook for hook, _ in KINDS.values()]
    names += [check.__name__ for kind in ("source", "integrator", "exporter") for check in checks(kind)]
    assert [name for name in names if f"`{name}`" not in text("hooks.md")] == []


def test_every_flag_is_explained():
    Registry()
    flags = {
        (one.name, one.flags)
        for one in gc.get_objects()
        if type(one) is Variable and one.flags and one.keep == "result"
    }
    rows = text("faults.md").splitlines()
    listed = {
        (name, words)
        for name, words in flags
        for row in rows
        if f"`{name}`" in row and ", ".join(f"`{word}`" for word in words) in row
    }
    assert len(flags) > 20
    assert flags == listed


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = re.findall(r"^pip install .*pytest.*", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
