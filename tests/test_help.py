"""Every public name explains itself, with an example that runs."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import dml4ssi as ssi

PUBLIC = [name for name in ssi.__all__ if name != "__version__"]
ROOT = Path(__file__).parents[1]


def described(docstring):
    """The names that have an entry under Args or Attributes."""
    entries = re.findall(r"^    ([*\w, ]+): \S", docstring, re.MULTILINE)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_parameters_its_result_and_a_reference(name):
    public = getattr(ssi, name)
    docstring = inspect.getdoc(public)
    if dataclasses.is_dataclass(public):
        parameters = {field.name for field in dataclasses.fields(public)}
    else:
        parameters = (
            {"message"} if public is ssi.InputError else {*inspect.signature(public).parameters}
        )
    assert parameters <= described(docstring)
    assert inspect.isclass(public) or "\nReturns:\n" in docstring
    assert "\nReferences:\n" in docstring
    assert all((ROOT / page).exists() for page in re.findall(r"docs/[\w-]+\.md", docstring))


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(getattr(ssi, name))])
def test_every_public_method_has_a_docstring(name):
    members = {k: v for k, v in vars(getattr(ssi, name)).items() if not k.startswith("_")}
    methods = [
        k
        for k, v in members.items()
        if isinstance(v, property | classmethod) or inspect.isfunction(v)
    ]
    assert [method for method in methods if not members[method].__doc__] == []


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.usefixtures("small_forests")
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = inspect.getdoc(getattr(ssi, name))
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted > 1
    assert not outcome.failed


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_the_docs_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
        file, _, anchor = target.partition("#")
        path = page.parent / file if file else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ], target
