"""From a table to a risk figure: the options of `lpjax fit` for real columns, and `lpjax risk`."""

import json
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import lpjax
from lpjax import Model, Nest
from lpjax.cli import main

pytestmark = pytest.mark.compile_bound

FIT = ["fit", "d.csv", "--family", "gumbel", "-o", "m.json"]


def write(**columns):
    np.savetxt(
        "d.csv",
        np.column_stack(list(columns.values())),
        delimiter=",",
        header=",".join(columns),
        comments="",
    )


@pytest.fixture(autouse=True)
def losses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.asarray(1 - lpjax.GumbelCopula(2.0, 2).sample(jax.random.key(0), 300)) ** -0.25
    write(a=table[:, 0], b=table[:, 1])
    return table


def test_the_commands_give_the_librarys_figures(losses, capsys):
    margins = ["--margins", "tails,b=pareto", "--threshold", "a=80%", "--bounds", "1:"]
    assert main([*FIT, *margins]) == 0
    assert "20.0% above" in capsys.readouterr().out
    model = Model.load("m.json")
    expected = Model.from_data(
        model.copula,
        losses,
        ["a", "b"],
        {None: "tails", "b": "pareto"},
        threshold="80%",
        bounds=(1, None),
    )
    assert [m.record() for m in model.margins] == [m.record() for m in expected.margins]
    options = "--level 0.9,0.999 --weights -1,2 -n 4e4 -o r.json"
    assert main(["risk", "m.json", *options.split()]) == 0
    found = lpjax.risk(model, [0.9, 0.999], [-1, 2], n=40_000)
    assert capsys.readouterr().out == f"{found}\n"
    figures = json.loads(Path("r.json").read_text())["figures"][1]
    assert figures["expected_shortfall"] == found.expected_shortfall[1]
    assert figures["shares"]["b"] == found.shares[1, 1]
    slopes = found.sensitivities["p"]
    assert figures["sensitivities"]["p"]["value_at_risk"] == slopes.value_at_risk[1]
    assert main(["risk", "m.json", *options.split(), "--no-sensitivities"]) == 0
    assert json.loads(Path("r.json").read_text())["figures"][1]["sensitivities"] is None


def test_terms_and_a_table_reach_the_report(losses, capsys):
    assert main([*FIT, "--margins", "tails", "--tail-plot", "tails.svg"]) == 0
    assert (
        "both high" in capsys.readouterr().out and "b, upper tail" in Path("tails.svg").read_text()
    )
    write(other=losses[:, 0] * 2, b=losses[:, 1], a=losses[:, 0])
    options = "--limit 4,a=3 --deductible 1,0.5 --layer 1: --data d.csv -n 4e4 --no-sensitivities"
    assert main(["risk", "m.json", *options.split()]) == 0
    terms = {"limit": [3, 4], "deductible": [1, 0.5], "layer": (1, np.inf), "data": losses}
    found = lpjax.risk(Model.load("m.json"), n=40_000, sensitivities=False, **terms)
    assert capsys.readouterr().out == f"{found}\n" and "the copula's p" in found.drivers


def test_flags_and_returns_are_read(losses):
    capped, flags = np.minimum(losses[:, 0], 1.3), losses[:, 0] > 1.3
    write(capped=flags, a=capped, b=losses[:, 1])
    for columns in (None, ["a", "b"]):
        table = lpjax.read_table("d.csv", columns, censored={"a": "capped"})
        assert table.columns == ["a", "b"]
        assert table.censored.T.tolist() == [flags.tolist(), [0] * 300]
    prices = np.exp(np.cumsum(np.vstack([[0, 0], losses - 1.3]), axis=0))
    write(a=prices[:, 0], b=prices[:, 1])
    assert main([*FIT, "--returns"]) == 0
    np.testing.assert_allclose(
        Model.load("m.json").margins[0].values, np.sort(losses[:, 0]) - 1.3, atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:most values")
def test_a_flag_reaches_the_fit(losses):
    write(a=np.minimum(losses[:, 0], 1.1), flag=losses[:, 0] > 1.1, b=losses[:, 1])
    assert main([*FIT, "--censored", "a=flag"]) == 0
    record = json.loads(Path("m.json").read_text())
    assert record["fit"]["censored"] == np.sum(losses[:, 0] > 1.1)
    table = lpjax.read_table("d.csv", censored={"a": "flag"})
    u = lpjax.pseudo_observations(table, table.censored)
    expected = lpjax.fit(lpjax.GumbelCopula(1.5, 2), u, table.censored)
    assert record["parameters"]["p"] == pytest.approx(float(expected.copula.p))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--censored a", "COLUMN=VALUE"),
        ("--censored a=nothing", "no column 'nothing'"),
        ("--censored a=c", "line 2, column 'c'"),
        ("--returns", "positive prices"),
        ("--margins tail", "no continuous law"),
        ("--margins z=tails", "--margins names 'z'"),
        ("--threshold 2", "--threshold needs --margins"),
        ("--margins tails --threshold 1,2", "two values"),
        ("--margins tails --bounds 0", "LOW:HIGH"),
        ("--structure vine", "invalid choice"),
        ("--above 90", "--above must lie between 0 and 0.9667"),
        ("--tail-plot t.gif", "--tail-plot must end in"),
    ],
)
def test_bad_options_of_fit_get_one_line(losses, options, cause, capsys):
    write(a=losses[:, 0], b=losses[:, 1], c=np.cos(np.arange(1, 301)))
    assert main([*FIT, *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not Path("m.json").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--level 99", "--level must lie"),
        ("--level high", "takes numbers"),
        ("--weights 1,2,3", "each of 2"),
        ("--weights z=1", "names 'z'"),
        ("--weights 0,0", "not all 0"),
        ("-n 5", "from 1000"),
        ("--limit x2=-1", "--limit of the column 'x2' is -1.0, but must be one number in (0, inf]"),
        ("--limit=", "COLUMN=VALUE"),
        ("--deductible 1,2,3", "each of 2"),
        ("--layer 5", "ATTACH:DETACH"),
        ("--layer 5:4", "larger detachment"),
        ("--data d.csv", "no column 'x1'"),
        ("--data r.json", "different files"),
        ("--returns", "goes with --data"),
        ("-o m.json", "different files"),
    ],
)
def test_bad_options_of_risk_get_one_line(losses, options, cause, capsys):
    Model.from_data(lpjax.GumbelCopula(2.0, 2), losses).save("m.json")
    assert main(["risk", "m.json", "-o", "r.json", *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not Path("r.json").exists()


def test_a_new_model_is_drawn_in_parts_and_pictured(capsys):
    copula = lpjax.RotatedCopula(
        lpjax.NestedCopula(lpjax.generators.Exponential(), Nest(1.5, [1, Nest(3, [0, 2])])), [1]
    )
    table, names = np.random.default_rng(0).lognormal(size=(300, 3)), ["$a^$", "b", "c"]
    run = ["sample", "--model", "m.json", "-n", "50"]
    run += ["--parts", "--part-rows", "20", "-o", "run.npy"]
    (model := Model.from_data(copula, table, names, "tails")).save("m.json")
    assert main(run) == 0
    rows = np.concatenate([np.load(part) for part in sorted(Path("run.npy").glob("part-*"))])
    np.testing.assert_allclose(rows, model.sample(jax.random.key(0), 50), rtol=1e-12)
    Model.from_data(copula, table, names, "tails", threshold="80%").save("m.json")
    assert main(run) == 2 and "margins_sha256" in capsys.readouterr().err
    lpjax.plots.save(lpjax.plots.overview(model, table), "m.svg")
    texts = set(ElementTree.parse("m.svg").getroot().itertext())
    assert {"$a^$", "b (flipped)", "1.5", "3", "0.67", "-0.33"} <= texts
