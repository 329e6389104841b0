"""`lpjax fit`. Every fit has one shape of data, so that each family compiles once."""

import csv
import dataclasses
import json
import os
import re
import shlex
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import optimize, stats

import lpjax
from lpjax import Model
from lpjax.cli import main
from lpjax.inference import _family_fits as family_fits
from tests.support.data import real_file

ROWS = 300
FIT = ["fit", "d.csv", "--family", "gumbel,clayton", "-o", "m.json"]


def write(rows, names=("a", "b")):
    with open("d.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([names, *rows])


def clayton_rows(rows, dim):
    """Marshall and Olkin's frailty construction, with theta = 2."""
    random = np.random.default_rng(0)
    return (1 + random.exponential(size=(rows, dim)) / random.gamma(0.5, size=(rows, 1))) ** -0.5


@pytest.fixture(autouse=True)
def values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.exp(8 * clayton_rows(ROWS, 2))
    write(table.tolist())
    return table


def saved():
    return json.loads(Path("m.json").read_text("utf-8"))


def table_rows(out):
    return [line for line in out.splitlines() if line[3:].startswith(("gumbel", "clayton"))]


def alter_clayton(monkeypatch, **changes):
    def altered(copula, u, **options):
        found = lpjax.fit(copula, u, **options)
        is_clayton = "theta" in lpjax.parameters(copula)
        return dataclasses.replace(found, **changes) if is_clayton else found

    monkeypatch.setattr(family_fits, "fit", altered)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_held_p_gives_the_textbook_estimate(values):
    u, v = stats.rankdata(values, axis=0).T / (ROWS + 1)

    def loss(t):
        terms = (1 + t) * np.log(u * v) + (2 + 1 / t) * np.log(u**-t + v**-t - 1)
        return np.sum(terms - np.log1p(t))

    expected = optimize.minimize_scalar(loss, bounds=(0.1, 10))
    assert main([*FIT, "--family", "clayton", "--p", "1"]) == 0
    assert saved()["parameters"] == pytest.approx({"theta": expected.x, "p": 1}, abs=1e-4)
    assert saved()["fit"]["aic"] == pytest.approx(2 + 2 * expected.fun)


@pytest.mark.compile_bound
def test_the_table_is_ranked_and_its_first_row_is_saved(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(FIT) == 0
    out, err = capsys.readouterr()
    rows = table_rows(out)
    aics = [float(row.removesuffix("p on a bound").split()[-2]) for row in rows]
    assert len(aics) == 3
    assert aics == sorted(aics)
    assert rows[0].startswith("*  clayton")
    assert sum("1 (held)" in row for row in rows) == 1
    assert saved()["fit"]["aic"] == pytest.approx(aics[0], abs=0.05)
    assert "% of the fits" in err


@pytest.mark.compile_bound
def test_missing_values_leave_the_fit_but_not_the_margins(capsys, values):
    write([*values.tolist(), [1e9, ""]])
    assert main([*FIT, "-o", "-"]) == 0
    out, err = capsys.readouterr()
    assert f"dropped 1 of {ROWS + 1} rows" in err
    assert len(table_rows(err)) == 3
    document = json.loads(out)
    assert document["fit"]["rows"] == ROWS
    assert document["margins"][0]["values"] == [*sorted(values[:, 0]), 1e9]


@pytest.mark.compile_bound
def test_a_bound_and_a_poor_fit_are_named(capsys, values):
    write((values * [1, -1]).tolist())
    assert main([*FIT, "--family", "gumbel"]) == 0
    out, err = capsys.readouterr()
    assert table_rows(out)[0].endswith("p on a bound")
    assert "but the data have -0." in err


@pytest.mark.compile_bound
def test_a_fit_that_did_not_converge_is_shown_and_never_saved(capsys, monkeypatch):
    alter_clayton(monkeypatch, converged=False)
    assert main([*FIT, "--family", "clayton"]) == 1
    assert os.listdir() == ["d.csv"]
    assert main(FIT) == 0
    assert capsys.readouterr().out.count("did not converge") == 4
    assert saved()["family"] == "gumbel"


@pytest.mark.compile_bound
def test_another_likelihood_is_not_ranked_with_the_full_one(capsys, monkeypatch):
    alter_clayton(monkeypatch, method="pairwise")
    assert main(FIT) == 0
    full, pairwise = capsys.readouterr().out.split("Pairwise likelihood")
    assert (len(table_rows(full)), len(table_rows(pairwise))) == (1, 2)
    assert saved()["family"] == "gumbel"


@pytest.mark.compile_bound
@pytest.mark.slow
def test_the_test_rejects_the_wrong_family(capsys):
    assert main([*FIT, "--family", "gumbel", "--gof", "--replicates", "39"]) == 0
    assert "rejects" in capsys.readouterr().err
    assert saved()["fit"]["gof"]["pvalue"] == pytest.approx(1 / 40)


@pytest.mark.compile_bound
def test_names_stay_text(capsys, values):
    pytest.importorskip("matplotlib")
    names = ("=$x^$", 'b,"\x1b[2J')
    write(values.tolist(), names)
    assert main([*FIT, "--plot", "f.svg"]) == 0
    assert "\x1b" not in "".join(capsys.readouterr())
    assert {"=$x^$", 'b,"\\x1b[2J'} <= set(ElementTree.parse("f.svg").getroot().itertext())
    assert Model.load("m.json").columns == names


def warnings_of(capsys, *options):
    assert main([*FIT, "--family", "gumbel", *options]) == 0
    return [line for line in capsys.readouterr().err.splitlines() if "warning" in line]


@pytest.mark.compile_bound
def test_heavy_ties_are_named(capsys, values):
    values[:, 1] = np.maximum(values[:, 1], np.quantile(values[:, 1], 0.7))
    write(values.tolist())
    assert "heavy ties in the column 'b' (70% of" in warnings_of(capsys)[0]


@pytest.mark.compile_bound
def test_each_warning_names_the_option_that_mends_it(capsys, monkeypatch, values):
    coded = np.vstack([values, [[1, -99]] * 5])
    extra = [coded.sum(axis=1), np.arange(len(coded)) % 7 == 0]
    write(np.column_stack([coded, *extra]).tolist(), ("a", "b", "a + b", "flag"))
    with monkeypatch.context() as patch:
        patch.setattr(family_fits, "_run", lambda *_: family_fits.Outcome([], ["stopped"]))
        main(FIT)
    said = capsys.readouterr().err
    options = re.findall(r" with (--na=\S+|--exclude (?:'.*?'|\w+))", said)
    assert options == ["--na=-99", "--exclude flag", "--exclude 'a + b'"]
    assert warnings_of(capsys, "--family", "clayton", *shlex.split(" ".join(options))) == []


@pytest.mark.thorough
def test_galambos_on_a_short_table_of_returns():
    Path("d.csv").write_text(
        "\n".join(real_file("eustock_returns.csv").read_text().splitlines()[:101])
    )
    assert main([*FIT, "--family", "galambos"]) == 0
    assert saved()["parameters"]["p"] == pytest.approx(0.8615, abs=1e-4)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_survival_flag_is_noticed_and_can_be_stated(capsys, values):
    limit = np.quantile(values[:, 0], 0.8)
    capped, events = np.minimum(values[:, 0], limit), values[:, 0] <= limit
    write(zip(capped, values[:, 1], events, strict=True), ("a", "b", "event"))
    command = [*FIT, "--family", "gumbel", "--censored", "a=event"]
    assert main([*command, "--margins", "nonsense"]) == 2
    err = capsys.readouterr().err
    assert "240 of 300 values in 'a' are censored" in err
    (advice,) = re.findall(r"warning: most values .* with (--.*)", err)
    assert main([*command, *advice.split()]) == 0
    out, err = capsys.readouterr()
    assert "Censored: 60 of" in out and "most values" not in err


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_censored_liability_claims():
    claims = np.loadtxt(real_file("loss.csv"), delimiter=",", skiprows=1)
    write(np.column_stack([claims[:, :2], 1 - claims[:, 3]]).tolist(), ("loss", "alae", "event"))
    flags = ["--censored", "loss=event", "--flag-means", "uncensored"]
    assert main([*FIT, "--family", "gumbel", *flags]) == 0
    assert saved()["fit"]["censored"] == 34
    assert saved()["parameters"]["p"] == pytest.approx(1.441, abs=5e-4)


@pytest.mark.compile_bound
def test_limits_in_cells_give_the_model_of_their_flags(values):
    limit = np.quantile(values[:, 0], 0.8)
    capped, flags = np.minimum(values[:, 0], limit), values[:, 0] > limit
    write(zip(capped, values[:, 1], flags, strict=True), ("a", "b", "flag"))
    assert main([*FIT, "--family", "gumbel", "--censored", "a=flag"]) == 0
    flagged = saved()
    write([f">{limit}" if a > limit else a, b] for a, b in values)
    assert main([*FIT, "--family", "gumbel"]) == 0
    assert saved() == flagged and flagged["fit"]["censored"] == flags.sum()


def test_a_missing_file_or_extra_is_one_line(capsys, monkeypatch):
    assert main(["fit", "none.csv"]) == 2
    assert capsys.readouterr().err.startswith("lpjax: error: cannot read none.csv: No such file")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main([*FIT, "--plot", "f.png"]) == 2
    assert "--plot needs matplotlib" in capsys.readouterr().err


@pytest.mark.compile_bound
def test_the_library_prints_the_same_table(capsys):
    assert main(FIT) == 0
    fits = lpjax.compare(table := lpjax.read_table("d.csv"), ["gumbel", "clayton"])
    extremes = lpjax.check_extremes(fits.best.copula, table)
    assert capsys.readouterr().out == f"{fits}\n\n{extremes}\n"


@pytest.mark.compile_bound
def test_a_family_with_nothing_to_fit_is_not_saved(capsys):
    assert main([*FIT, "--family", "extremal", "--p", "2"]) == 1
    assert "extremal with p = 2 was not fitted" in capsys.readouterr().err
    assert os.listdir() == ["d.csv"]


@pytest.mark.parametrize(
    ("extra", "rows", "said"),
    [
        ("--family gumbel,normal", None, "not 'normal'"),
        ("--p 0.5", None, "[1, inf)"),
        ("--replicates 9", None, "goes with --gof"),
        ("--gof --replicates 0", None, "from 1 to"),
        ("-o ./d.csv", None, "different files"),
        ("-o f.png --plot f.png", None, "different files"),
        ("-o missing/m.json", None, "No such file"),
        ("--plot f.gif", None, "--plot must end in one of .png"),
        ("--decimal dot", None, "--decimal must be point or comma"),
        ("--columns a,decimal=", None, "--columns: there is no column 'decimal='"),
        ("", [[0.5, ""], ["", 0.5], [1.5, ""], ["", 1.5]] * 10, "too few complete rows: 0"),
        ("", [[i / 2, 2] for i in range(20)], "'b' is constant"),
        ("", [[i / 7 % 1, i / 7 % 1 * 2] for i in range(20)], "'a' and 'b' are perfectly"),
        ("--gof", [[i / 2, i % 7] for i in range(20_001)], "up to 20,000 rows"),
    ],
)
def test_refusals_come_before_any_fit(capsys, monkeypatch, extra, rows, said):
    monkeypatch.delattr(family_fits, "fit")
    if rows:
        write(rows)
    before = Path("d.csv").read_bytes()
    assert main([*FIT, *extra.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert said in err
    assert os.listdir() == ["d.csv"]
    assert Path("d.csv").read_bytes() == before
