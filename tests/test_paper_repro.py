"""Each study runs end to end in its quick form, and prints values that it computed."""

import re

import pytest

from paper_repro.__main__ import main
from paper_repro.problems import constrained, periodic, terminal
from paper_repro.publishing import update_page


@pytest.fixture
def run_study(quick_compilation, tmp_path, capsys):
    def run(study, *figures):
        main([study, "--quick", "--output", str(tmp_path)])
        for figure in figures:
            assert (tmp_path / study / f"{figure}.png").stat().st_size > 5000
        return capsys.readouterr().out

    return run


def rows(text, title):
    """The table under `title`, as a dictionary for each row."""
    lines = re.findall(r"^\|.*", text.split(title)[1].split("\n\n")[1], re.M)
    header, _, *body = ([cell.strip() for cell in line.split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in body]


@pytest.mark.slow
def test_terminal(run_study):
    (swarm,) = rows(run_study("terminal", "pendulum"), "Terminal control")
    optimum = terminal.REFERENCES["pendulum"].checked
    assert optimum < float(swarm["best"]) < 1.02 * optimum


@pytest.mark.slow
def test_periodic(run_study):
    text = run_study("periodic", "P1", "P1_pi", "P1_operators")
    (example,) = rows(text, "The examples")
    steady = float(rows(text, "Steady states")[0]["obtained"])
    assert steady == pytest.approx(periodic.STEADY["P1"], abs=1e-6)
    # P1 has a local optimum for nearly every bang-bang pattern, so a short search misses the best.
    costs = [float(example[column]) for column in ("hybrid, best", "evolution, best")]
    assert periodic.REFERENCES["P1"].checked - 1e-6 <= costs[0] < costs[1] < steady
    assert rows(text, "Published values")[0]["verdict"] == "not reproduced"
    assert len({row["a, obtained"] for row in rows(text, "Table 1")}) == 12


@pytest.mark.slow
def test_constrained(run_study):
    text = run_study("constrained", "feasible_share")
    for tolerance in (1e-3, 1e-4):
        (row,) = rows(text, f"Equalities to {tolerance:g},")
        checked = constrained.references(tolerance)["g11"].checked
        assert float(row["best"]) == pytest.approx(checked, rel=1e-4)


def test_bicriterion_with_its_report_and_its_table_in_the_manual(run_study, tmp_path):
    title, text = "Bicriterion index search", run_study("bicriterion", "spring")
    shares = [row["hypervolume share"] for row in rows(text, title)]
    assert [float(share) >= 0.97 for share in shares] == [True, True]
    report = (tmp_path / "report.html").read_text()
    assert f"<td>{shares[0]}" in report and report.count("data:image/png") == 1
    page = tmp_path / "page.md"
    page.write_text(f"Before\n<!-- {title} -->\nstale\n<!-- end -->\nAfter")
    update_page(text, page)
    assert re.fullmatch(
        rf"Before\n[^|]*(\|.*\n){{3}}.* {shares[1]} \|\n.*\nAfter", page.read_text()
    )


def test_an_unknown_study_is_refused():
    with pytest.raises(SystemExit):
        main(["thesis"])
