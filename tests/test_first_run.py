"""``python -m qiskit_szne check``, on a fake backend and on the stand-in."""

import re
from types import SimpleNamespace

import pytest
import qiskit_ibm_runtime
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from benchmarks.stand_in import stand_in
from qiskit_szne.__main__ import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def cells(report, name):
    return [cell.strip() for cell in re.search(rf"^\| {name}.*", report, re.M)[0].split("|")[2:-1]]


def test_it_shows_its_price_asks_and_reports_within_its_cap(monkeypatch, tmp_path, capsys):
    with stand_in(0, rough=True) as session:
        account, service = SimpleNamespace(backend=lambda name: session), session.service
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: account)
        monkeypatch.setattr("builtins.input", lambda question: "")
        with pytest.raises(SystemExit, match="1"):
            main(["check", "ibm_somewhere"])
        assert "QPU seconds, under a cap of 60" in capsys.readouterr().out
        assert service.job_count == 0
        assert not list(tmp_path.iterdir())

        monkeypatch.setattr("builtins.input", lambda question: "y")
        main(["check", "ibm_somewhere"])
        report, seconds = (tmp_path / "check-ibm_somewhere/report.md").read_text("utf-8"), service.seconds
        assert 0 < float(cells(report, "billed")[-1]) == round(seconds, 1) < 60
        assert float(cells(report, "estimated")[-1]) == pytest.approx(seconds, rel=0.3)
        error, unmitigated, _, within, _ = cells(report, "Ising quench")
        assert float(error) < float(unmitigated)
        assert int(within.split()[0]) >= 17
        gave, std = map(float, cells(report.partition("## References")[2], "Ising quench")[1].split(" ± "))
        assert abs(gave - 1) < 3 * std < 0.15

        main(["check", "ibm_somewhere", "--yes"])
        assert service.seconds == seconds
        assert "from an earlier run" in capsys.readouterr().out


def test_a_fake_backend_needs_no_account(tmp_path):
    main(["check", "fake_athens", "--yes", "--output", "rehearsal"])
    report = (tmp_path / "rehearsal/report.md").read_text("utf-8")
    assert cells(report, "billed")[-1] == "not reported"
    assert float(cells(report, "GHZ")[0]) < 0.1


@pytest.mark.parametrize(("name", "message"), [("fake_nowhere", "Try fake_fez"), ("ibm_fez", "save_account")])
def test_a_backend_that_is_not_found_is_explained(name, message, monkeypatch, capsys):
    def no_account():
        raise AccountNotFoundError("Unable to find account.")

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", no_account)
    with pytest.raises(SystemExit, match="2"):
        main(["check", name])
    assert message in capsys.readouterr().err
