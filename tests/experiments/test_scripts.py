import datetime
import json
import shutil

import jax
import numpy as np
import pytest

import lpjax
from experiments.benchmark import draw, law, peers, report, results, timing
from experiments.benchmark.__main__ import SECTIONS
from experiments.benchmark.__main__ import main as benchmark
from experiments.benchmark.cases import Case
from experiments.benchmark.numpy_paper import sample_clayton

ROWS = 400_000


def clayton_errors(sample, a, p):
    """Standard errors between the sample's joint probabilities and the closed form."""
    dim = sample.shape[1]
    corners = [np.linspace(0.5, 0.95, dim), np.full(dim, 0.4), np.r_[0.3, np.ones(dim - 1)]]
    errors = []
    for u in corners:
        exact = (1 - np.linalg.norm(1 - u ** (1 / a), p)) ** a
        observed = (sample <= u).all(axis=1).mean()
        errors.append(abs(observed - exact) / np.sqrt(exact * (1 - exact) / len(sample)))
    return max(errors)


@pytest.mark.parametrize(("dim", "p"), [(2, 1.0), (2, 2.5), (3, 1.2), (10, 2.5)])
def test_numpy_baseline_has_the_closed_form_law(dim, p):
    a = 1.75 * (dim - 1)
    sample = sample_clayton(np.random.default_rng(0), a, p, dim, ROWS)
    assert sample.shape == (ROWS, dim)
    assert clayton_errors(sample, a, p) < 4.5


def test_closed_form_check_rejects_a_p_that_is_two_percent_off():
    sample = sample_clayton(np.random.default_rng(0), 15.75, 2.55, 10, ROWS)
    assert clayton_errors(sample, 15.75, 2.5) > 4.5


def test_law_check_tells_samplers_apart():
    rng = np.random.default_rng(0)

    def sample(p):
        return sample_clayton(rng, 1.75, p, 2, ROWS)

    reference = law.summarise(sample(2.5))
    assert law.objection(sample(2.5), reference) is None
    assert "mean gap" in law.objection(sample(2.55), reference)
    assert "skew" in law.objection(1 - sample(2.5), reference)
    assert "invalid" in law.objection(np.zeros((10, 2)), reference)
    assert "invalid" in law.objection(np.full((10, 2), np.nan), reference)


def test_contenders_take_turns_after_a_warm_up():
    calls = []
    contenders = {name: timing.Contender(lambda n=name: calls.append(n), 1) for name in "abc"}
    assert set(timing.race(contenders, rounds=2)) == set("abc")
    assert "".join(calls) == "abc" + "abc" + "bca"


@pytest.fixture
def benchmark_settings(monkeypatch):
    """Other tests want the programs that they have compiled, and the cache that holds them."""
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    cached = jax.config.jax_enable_compilation_cache
    yield
    jax.config.update("jax_enable_compilation_cache", cached)


def stored(folder):
    return json.loads((folder / results.NAME).read_text("utf-8"))


@pytest.mark.usefixtures("benchmark_settings")
def test_a_quick_run_stores_its_section_and_times_no_missing_or_wrong_peer(monkeypatch, tmp_path):
    def missing(dim, rng):
        raise ModuleNotFoundError("No module named 'absent'")

    rivals = [
        peers.numpy_clayton(1.75, 2.5),
        peers.Peer("absent", missing),
        peers.Peer("independent", lambda dim, rng: lambda rows: rng.random((rows, dim))),
    ]
    copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(-1 / 1.75), 2.5, 2)
    case = Case("Example", copula, rivals, values=100_000, paper_values="too slow")
    monkeypatch.setattr(draw, "selected", lambda options: [case])
    shutil.copy(results.FOLDER / results.NAME, tmp_path)
    today = datetime.date.today().isoformat()
    benchmark(["draw", "--quick", "--write", "--out", str(tmp_path)])

    before, after = stored(results.FOLDER), stored(tmp_path)
    old, new = before.pop("draw"), after.pop("draw")
    assert after == before
    assert new["date"] >= today and f"jax {jax.__version__}," in new["versions"]
    assert "smoke run" in new["timing"]
    assert new.keys() == old.keys()
    del old["tables"][draw.SMALL]  # It needs statsmodels.
    for title, table in old["tables"].items():
        assert new["tables"][title]["note"] == table["note"]
        assert new["tables"][title]["rows"][0].keys() == table["rows"][0].keys()
    (timed,) = new["tables"][draw.RIVALS]["rows"]
    assert (timed["Against"], timed["Values a call"]) == ("NumPy", 5000)
    reasons = {row["Against"]: row["Reason"] for row in new["tables"]["Skipped"]["rows"]}
    assert reasons["absent"].startswith("not installed")
    assert reasons["independent"].startswith("another law")
    assert reasons[draw.PAPER] == "too slow"
    assert (tmp_path / "images" / "speed.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["drwa"], "no section is named 'drwa'"),
        (["--write", "--filter", "Gumbel"], "takes no --filter"),
        (["--write", "--quick"], "another --out"),
        (["--write", "--out", __file__], "is not a folder"),
        (["--filter", "Gauss"], "no case has 'Gauss'"),
    ],
    ids=["section", "filter", "quick", "folder", "case"],
)
@pytest.mark.usefixtures("benchmark_settings")
def test_the_benchmark_refuses_bad_options(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        benchmark(arguments)
    assert message in capsys.readouterr().err


def test_the_manuals_file_holds_a_measurement_of_every_section():
    sections = stored(results.FOLDER)
    assert list(sections) == list(SECTIONS)
    assert all(section["timing"].startswith("median") for section in sections.values())


def test_cells_are_stored_as_numbers_and_the_chart_takes_the_fastest_peer(tmp_path):
    header = ["Case", "Against", "Pair", "Speed-up, float64", "Speed-up, float32"]
    rows = [
        ["Gumbel (d=2)", "slow", "7e-06 / –", "1,200", "2,400"],
        ["Gumbel (d=2)", "fast", "below / above", "3.50", "7.00"],
        ["Gumbel (d=2)", draw.PAPER, "0.500 / 110,000", "1.00", "2.00"],
    ]
    results.store(tmp_path, "draw", {}, [report.Table(draw.RIVALS, "", header, rows)])
    section = stored(tmp_path)["draw"]
    pairs = [row["Pair"] for row in section["tables"][draw.RIVALS]["rows"]]
    assert pairs == [[7e-6, None], "below / above", [0.5, 110_000]]
    assert results.speed_ups(section) == {"Gumbel (d=2), fast": (3.5, 7)}


@pytest.mark.compile_bound
def test_figures_script_draws_both_figures(tmp_path):
    image = pytest.importorskip("matplotlib.image")
    from experiments import figures

    figures.main(["--out", str(tmp_path / "new")])
    paths = sorted((tmp_path / "new").iterdir())
    assert [path.name for path in paths] == ["figure1.png", "figure2.png"]
    for path in paths:
        pixels = image.imread(path)
        is_point = pixels[..., 2] - pixels[..., 0] > 0.2
        assert all(half.sum() > 2500 for half in np.array_split(is_point, 2, axis=1))


def test_a_picture_that_cannot_be_written_ends_in_one_line(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    from experiments import plotting

    (tmp_path / "file").touch()
    folder = plotting.parse_folder("gallery", None, ["--out", str(tmp_path / "file" / "below")])
    with pytest.raises(SystemExit, match="1"):
        plotting.save(plotting.panels(1)[0], folder, "empty")
    assert capsys.readouterr() == ("", f"cannot write to {folder}: Not a directory\n")
