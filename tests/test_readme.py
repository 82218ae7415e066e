"""What the README shows is what happens."""

import re
from pathlib import Path

import pytest

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
NUMBER = r"-?\d[\d,]*\.?\d*"


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


def test_the_example_prints_what_the_readme_shows(capsys):
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", README, re.DOTALL).groups()
    exec(code, {})
    printed = capsys.readouterr().out
    assert re.sub(NUMBER, "#", printed) == re.sub(NUMBER, "#", shown)
    # Another build of Aer draws other shots from the same seed, and may need one more round of training.
    for ours, theirs in zip(numbers(printed), numbers(shown), strict=True):
        assert ours == (pytest.approx(theirs, abs=0.05) if abs(theirs) < 5 else pytest.approx(theirs, rel=0.7))
