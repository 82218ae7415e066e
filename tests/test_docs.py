"""What the README, the manual, the docstrings and the notebooks show is what happens."""

import doctest
import inspect
import json
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import qiskit_ibm_runtime

import qiskit_szne
from benchmarks.stand_in import stand_in
from docs.refresh import EXAMPLE, outputs, pages
from qiskit_szne import job, plotting, reports, runtime, testing
from qiskit_szne.runtime.job import RuntimeJob

ROOT = Path(__file__).parents[1]
NUMBER = r"-?\d[\d,]*\.?\d*"
MANUAL = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
GROUPS = [type(value) for value in vars(qiskit_szne.SurrogateOptions()).values() if hasattr(value, "__post_init__")]
NAMES = [
    *(getattr(module, name) for module in (qiskit_szne, plotting, testing) for name in module.__all__),
    qiskit_szne.SurrogateGradient,
]
METHODS = [
    getattr(qiskit_szne.SurrogateEstimator, name)
    for name in vars(qiskit_szne.SurrogateEstimator)
    if name[0] != "_" and callable(getattr(qiskit_szne.SurrogateEstimator, name))
]
PUBLIC = [*NAMES, *METHODS, *GROUPS, reports.Usage, reports.Plan, reports.TrainingReport, job.SurrogateJob]
PUBLIC += [runtime.EstimatorV2, runtime.EstimatorV2.run, RuntimeJob]
PUBLIC += [job.SurrogateJob.wait_until_submitted]
WITH_ARGUMENTS = [
    item for item in PUBLIC if not (inspect.isclass(item) and issubclass(item, (Exception, job.SurrogateJob)))
]
PUBLIC += [runtime.EstimatorOptions, job.SurrogateJob.job_ids]


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


def words(text):
    """The text without its numbers, and without the padding that their widths decide."""
    return re.sub(NUMBER, "#", re.sub("--+", "", text)).split()


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.stem)
def test_the_examples_print_what_is_shown(page):
    text = page.read_text(encoding="utf-8")
    printed, shown = "".join(outputs(text)), "".join(example["output"] for example in EXAMPLE.finditer(text))
    assert words(printed) == words(shown) != []
    # Another build of Aer draws other shots from the same seed, and may need one more round of training.
    for ours, theirs in zip(numbers(printed), numbers(shown), strict=True):
        assert ours == (pytest.approx(theirs, abs=0.05) if abs(theirs) < 5 else pytest.approx(theirs, rel=0.7))


def test_the_guide_for_the_open_plan_runs_on_the_stand_in_within_its_cap(monkeypatch, tmp_path, capsys):
    rehearsal, real = re.findall("```python\n(.*?)```", (ROOT / "docs/how-to/open-plan.md").read_text("utf-8"), re.S)
    monkeypatch.chdir(tmp_path)
    with stand_in(1) as session:
        session.name = "stand-in"
        account = SimpleNamespace(backend=lambda name: session)
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: account)
        exec(rehearsal.replace("solve(FakeFez())", "") + real, {})
    value, std = numbers(capsys.readouterr().out)[:2]
    assert abs(value + 5**0.5) < 3 * std < 0.1
    assert 0 < session.service.seconds < 90


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__qualname__)
def test_the_example_of_a_public_name_holds(item, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert parser.get_examples(item.__doc__)
    text = f"{inspect.getdoc(qiskit_szne)}\n\n{inspect.getdoc(item)}"
    assert runner.run(parser.get_doctest(text, {}, item.__qualname__, None, 0)).failed == 0
    plt.close("all")


@pytest.mark.parametrize("item", WITH_ARGUMENTS, ids=lambda item: item.__qualname__)
def test_a_docstring_lists_the_arguments_the_result_and_the_errors(item):
    text = inspect.getdoc(item)
    listed = {name for line in re.findall(r"^    (\w+(?:, \w+)*): ", text, re.M) for name in line.split(", ")}
    assert {name for name in inspect.signature(item).parameters if name[0] != "_"} - listed <= {"self", "unknown"}
    assert "Raises:" in text or item.__module__ == reports.__name__
    assert "Returns:" in text or inspect.isclass(item) or inspect.signature(item).return_annotation == "None"


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [item.__name__ for item in (*NAMES, *METHODS) if f"`{item.__name__}`" not in text] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_executed_clean_and_small(path):
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert outputs
    assert not [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"]
    assert path.stat().st_size < 150_000


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (target := page.parent / file if file else page).exists(), file
        if anchor:
            titles = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
