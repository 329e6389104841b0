import jax
import numpy as np
import pytest

import lpjax
from experiments.benchmark import draw, law, page, peers, report, timing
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


def test_missing_and_wrong_peers_are_reported_and_not_timed(monkeypatch, capsys):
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
    # Other tests want the programs that they have compiled.
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    assert draw.run(timing.Options(quick=True)) == 1
    timed, skipped = capsys.readouterr().out.split("### Skipped")
    assert "| Example (d=2) | NumPy | 5,000 |" in timed
    assert "absent" not in timed and "independent" not in timed
    assert "| absent | not installed" in skipped
    assert "| independent | another law" in skipped
    assert "too slow" in skipped


def test_benchmark_refuses_an_unknown_section(capsys):
    with pytest.raises(SystemExit):
        benchmark(["drwa"])
    assert "no section is named 'drwa'" in capsys.readouterr().err


def test_the_benchmarks_page_is_replaced_only_by_a_whole_run(tmp_path):
    path = tmp_path / "benchmark.md"
    rows = [
        ["Gumbel (d=2)", peer, "1", "1", double, single]
        for peer, double, single in (
            ("slow", "1,200", "2,400"),
            ("fast", "3.5", "7"),
            (draw.PAPER, "1", "2"),
        )
    ]
    with page.written(path):
        report.print_table("Against other samplers", "", list("abcdef"), rows)
    with pytest.raises(RuntimeError), page.written(path):
        raise RuntimeError
    assert page.speed_ups(path.read_text()) == {"Gumbel (d=2), fast": (3.5, 7)}
    assert (tmp_path / "images" / "speed.png").exists()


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
