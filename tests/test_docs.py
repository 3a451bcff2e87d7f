"""The examples in the README, the docs and the notebooks run as written."""

import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

import hsparafac

from .helpers import ROOT, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```(python|console)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":
        run("demo")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "console" else ():
            assert "Warning" not in run(*shlex.split(line.removeprefix("$ hsparafac ")))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path, request, monkeypatch):
    if "HSPARAFAC_SHARED" in path.read_text("utf-8"):
        monkeypatch.setenv("HSPARAFAC_SHARED", str(request.getfixturevalue("shared")))
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    assert "converged    no" not in str(shown)
    assert any("image/png" in data for data in shown) and any("text/html" in data for data in shown)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"(?m)^ +(hsparafac\.\S+)$", (ROOT / "docs/api.md").read_text("utf-8")))
    public = {
        f"{module.__name__}.{name}"
        for module in (hsparafac, hsparafac.diagnostics, hsparafac.plot)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert listed == public - {"hsparafac.analyze"}


def test_every_code_of_a_warning_is_explained():
    call = re.compile(r'(?:Diagnostic|CodedWarning\.of)\(\s*"(\w+)"')
    sources = (path.read_text("utf-8") for path in (ROOT / "hsparafac").rglob("*.py"))
    codes = {code for source in sources for code in call.findall(source)}
    explained = set(re.findall(r"`(\w+)`", (ROOT / "docs/warnings.md").read_text("utf-8")))
    assert len(codes) > 30 and codes <= explained


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    names = re.findall(r"\w+/[\w/]*\.(?:py|h)\b", text)
    assert len(names) > 30
    for name in names:
        assert (ROOT / "hsparafac" / name).exists() or (ROOT / name).exists(), name


def test_measured_figures_stand_on_one_page():
    with_figures = [page.name for page in PAGES if "<!-- measured:" in page.read_text("utf-8")]
    assert with_figures == ["benchmarks.md"]


def test_no_two_figures_share_a_name():
    names = re.findall(r"<!-- measured: (\w+)", (ROOT / "docs/benchmarks.md").read_text("utf-8"))
    assert len(set(names)) == len(names) > 30
