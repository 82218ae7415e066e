"""What the README, the worked example and the notebooks show is what happens."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NUMBER = r"-?\d[\d,]*\.?\d*"


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


@pytest.mark.parametrize("page", ["README.md", "docs/how-it-works.md"])
def test_the_examples_print_what_is_shown(page, capsys):
    text = (ROOT / page).read_text(encoding="utf-8")
    code, shown = ("".join(re.findall(f"```{kind}\n(.*?)```", text, re.DOTALL)) for kind in ("python", "text"))
    exec(code, {})
    printed = capsys.readouterr().out
    assert re.sub(NUMBER, "#", printed) == re.sub(NUMBER, "#", shown) != ""
    # Another build of Aer draws other shots from the same seed, and may need one more round of training.
    for ours, theirs in zip(numbers(printed), numbers(shown), strict=True):
        assert ours == (pytest.approx(theirs, abs=0.05) if abs(theirs) < 5 else pytest.approx(theirs, rel=0.7))


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_executed_clean_and_small(path):
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert outputs
    assert not [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"]
    assert path.stat().st_size < 150_000


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (target := page.parent / file if file else page).exists(), file
        if anchor:
            titles = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
