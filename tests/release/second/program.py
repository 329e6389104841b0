"""A program that uses what the second release added. Each step returns figures to compare.

The steps run in a folder that holds the release's model files and `claims.csv`.
"""

import io
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import lpjax
from lpjax import Model, Nest, extend, generators, plots, runs
from lpjax.cli import main
from lpjax.families import FAMILIES, Family, describe
from lpjax.numpyro import CopulaDistribution
from lpjax.tables import write_table
from tests.release.calls import key
from tests.release.second.own_families import Blend, TwoRates

POINTS = np.array([[0.3, 0.6, 0.45], [0.9, 0.95, 0.85]])
CODES = np.array([0, 1, -1])


def run(command):
    assert main(command.split()) == 0, command


def nested():
    tree = Nest(p=1.25, members=[0, Nest(2.5, [1, 2])])
    return lpjax.NestedCopula(generator=generators.Exponential(), tree=tree)


def claims():
    return lpjax.read_table("claims.csv", exclude=["fee"], censored={"loss": "capped"})


def trees_and_flips():
    copula = nested()
    flipped, tree = lpjax.RotatedCopula(copula=copula, flip=[1]), copula.tree
    changed = lpjax.with_parameters(copula, values={"tree.nests[0].p": 3})
    assert (tree.columns, tree.depth, tree.members[0]) == ((0, 1, 2), 2, 0)
    assert flipped.unflipped()[1] == (1,) and flipped.batch_shape == ()
    assert describe(flipped) == ("gumbel", {"tree": "1.25(1, 2.5(2, 3))", "flip": "2"})
    free = lpjax.to_unconstrained(changed)
    moved = lpjax.from_unconstrained(copula, {name: z + 0.5 for name, z in free.items()})
    return [
        flipped.tau(),
        *flipped.tail_dependence(),
        flipped.cdf(POINTS),
        flipped.logpdf(POINTS),
        flipped.rosenblatt(POINTS),
        *free.values(),
        *lpjax.parameters(moved).values(),
    ]


def tails():
    copula = lpjax.GumbelCopula(2.0, 3)
    logs = {"log_u": np.log(POINTS), "log_complement": np.log1p(-POINTS)}
    losses, weights = np.arange(40.0) ** 2, 1 + np.arange(40.0) % 3
    return [
        copula.survival(u=POINTS),
        copula.logpdf(POINTS, censored=CODES),
        copula.logpdf_from_logs(**logs),
        copula.logpdf_from_logs(**logs, censored=CODES),
        CopulaDistribution(copula).expand((2,)).log_prob(POINTS),
        lpjax.value_at_risk(losses=losses, level=[0.5, 0.9], weights=weights),
        lpjax.expected_shortfall(losses=losses, level=[0.5, 0.9], weights=weights),
    ]


def kind_of_ones_own():
    copula, points = Blend(0.6), POINTS[:, :2]
    lpjax.register_family(name="blend", kind=Blend)
    Model.from_data(copula, points).save("blend.json")
    mean = jax.grad(lambda c: lpjax.expectation(key(), jnp.prod, c, 8))(copula)
    fitted = lpjax.fit(Blend(0.0), lpjax.pseudo_observations(copula.sample(key(), 200)))
    return [
        Model.load("blend.json").copula.theta,
        mean.theta,
        fitted.copula.theta,
        copula.logpdf(points, censored=[0, 1]),
        copula.rosenblatt(points),
        copula.inverse_rosenblatt(points),
        jax.grad(copula.cdf)(jnp.array([0.0, 0.4])),
        lpjax.RotatedCopula(copula, [0]).tail_dependence()[0],
        copula.tau(),
    ]


def generator_of_ones_own():
    lpjax.register_family("tworates", TwoRates)
    family = FAMILIES["tworates"]
    assert isinstance(family, Family) and family.parameter_names == ("theta",)
    assert str(family.ranges(3)["theta"]) == "[1, inf) (the faster rate)"
    copula = family.build(p=1.5, dim=3, theta=8.0)
    assert copula.radial_law is copula.core and family.start(3).dim == 3
    return [copula.logpdf(POINTS), copula.with_p(jnp.asarray(2.0)).cdf(POINTS)]


def tools_for_a_family():
    x = jnp.array([0.001, 0.3, 0.9])
    of_one = "decay exp inside_unit_interval log log1p log_decay_ratio log_gap log_positive"
    of_logs = "floored log1mexp log_softplus"
    return [
        *(getattr(extend, name)(x) for name in of_one.split()),
        *(getattr(extend, name)(jnp.log(x)) for name in of_logs.split()),
        *(np.log(getattr(extend, name)(x)) for name in ("eps", "tiny", "log_huge")),
        extend.at_least(x, limit=0.2),
        extend.at_most(x, limit=0.2),
        float(extend.bernoulli(4)),
        extend.cond(x[0] < 1, lambda: x, lambda: -x),
        extend.scan(lambda total, entry: (total + entry, total), 0.0, x)[1],
        extend.leading(np.arange(2.0), like=x) * x,
        extend.log1p_over(x[1], x),
        extend.log_geometric(x, jnp.log(x / 7)),
        extend.log_minus_log(jnp.log(x), jnp.log1p(-x)),
        extend.negative_log(x, 1 - x),
        extend.polynomial([1, 2, 3], x),
        extend.product_above_minus_one(x[1], x),
        *extend.tanh_sinh(9, x.dtype)[:1],
    ]


def censored_fits():
    table = claims()
    assert isinstance(table, lpjax.Table) and table.columns == ["loss", "alae", "days"]
    findings = lpjax.check_data(table.values, columns=table.columns, censored=table.censored)
    assert all(isinstance(finding, lpjax.Finding) and finding.message for finding in findings)
    assert issubclass(lpjax.FitWarning, UserWarning)
    u = lpjax.pseudo_observations(table, censored=table.censored)
    fit = lpjax.fit(lpjax.GumbelCopula(1.5, 3), u, censored=table.censored, warn=False)
    return [table.censored, u, fit.copula.p, fit.loglik]


def comparisons():
    table, steps = claims(), []
    fits = lpjax.compare(
        data=table.values[:, 1:],
        families=["gumbel"],
        structure="flat",
        censored=None,
        p=None,
        gof=True,
        replicates=3,
        seed=1,
        progress=lambda done, total: steps.append(done == total),
        warn=False,
    )
    best = fits.best
    assert isinstance(fits, lpjax.Comparison) and isinstance(best, lpjax.FamilyFit) and steps[-1]
    assert (best.family, best.held, best.bounded, fits.failures) == ("gumbel", (), [], ())
    assert (fits.yardstick, fits.censored, fits.rows_dropped, fits.columns) == (None, 0, 0, (0, 1))
    assert fits.bootstrap == (3, 1) and "gumbel" in str(fits)
    u = lpjax.pseudo_observations(table.values[:, 1:])
    test = lpjax.goodness_of_fit(key(), best.copula, u, replicates=3, warn=False)
    return [fits.rows, fits.summary()["aic"], best.tau, *best.tail_dependence, test.statistic]


def found_structure():
    u = lpjax.pseudo_observations(claims())
    found = lpjax.find_tree(generator=generators.Exponential(), u=u, censored=None)
    run("fit claims.csv --exclude fee,capped --family gumbel --structure auto -o auto.json")
    chosen = Model.load("auto.json").copula
    return [found.tree.depth, chosen.tau(), json.loads(Path("auto.json").read_text())["fit"]["aic"]]


def fitted_margins():
    margins = "--margins tails,days=lognorm --threshold loss=80%,alae=70% --lower-threshold 20%"
    columns = "--columns 1-2,days --censored loss=capped --bounds loss=-1e9:"
    run(f"fit claims.csv {columns} --family gumbel {margins} -o m.json")
    in_python = Model.from_data(
        lpjax.GumbelCopula(2.0, 3),
        claims(),
        margins={None: "tails", "days": stats.gamma(2, scale=3)},
        threshold="80%",
        lower_threshold={"alae": "20%"},
        bounds={"alae": (None, None)},
        censored=np.zeros((300, 3)),
    )
    frames = [in_python.sample(key(), 2, frame=name) for name in ("pandas", "polars")]
    assert all(list(frame.columns) == ["loss", "alae", "days"] for frame in frames)
    levels = np.repeat([[0.3], [0.6], [0.95], [0.999]], 3, axis=1)
    return [model.to_data_scale(levels) for model in (Model.load("m.json"), in_python)]


def returns():
    prices = np.exp(np.cumsum(claims().values[:, 1:] - [0, 5], axis=0) / 100)
    write_table(path="prices.csv", values=prices, columns=["a", "b"])
    run("fit prices.csv --returns --family gumbel -o returns.json")
    values = lpjax.tables.read_table("prices.csv").log_returns().values
    return [values, Model.load("returns.json").copula.p]


def long_runs():
    model, sizes, stream = Model.load("tails.json"), [], io.BytesIO()
    job = runs.Run(model, 8, seed=20, method="auto", dtype="float64", columns=["a", "b", "c"])
    runs.write_file(job, stream, ending=".npy", on_chunk=lambda rows: sizes.append(len(rows)))
    runs.write_parts(job, "p.npy", part_rows=3, share=runs.Share(process=0, processes=2))
    parts = runs.open_parts(job, "p.npy", part_rows=3, share=runs.Share(1, 2))
    left = parts.rows_left
    parts.write(on_chunk=lambda rows: sizes.append(len(rows)))
    assert isinstance(parts, runs.Parts) and Path("p.npy/_SUCCESS").exists()
    written = np.load(io.BytesIO(stream.getvalue()))
    return [written, *runs.chunks(job), np.load("p.npy/part-000001.npy"), left, sizes]


def pictures():
    model, table = Model.load("tails.json"), claims()
    pairs = plots.pairs(table.values, columns=table.columns, title="Claims", unit=False, rows=300)
    plots.save(figure=plots.fitted(model=model, data=table, seed=1), path="fitted.svg")
    overview = plots.render(plots.overview(model=model, data=table, seed=1), file_format="png")
    assert overview.startswith(b"\x89PNG") and b"<svg" in Path("fitted.svg").read_bytes()
    assert plots.format_of("a.pdf", subject="it") == "pdf" and ".svg" in plots.ENDINGS
    return [len(pairs.axes) > 0, plots.MAX_COLUMNS > 2, plots.MAX_ROWS > 300]


def risk():
    """The figures and their standard errors, which need only agree within those."""
    steps = []
    found = lpjax.risk(
        model=Model.load("laws.json"),
        level=[0.9, 0.99],
        weights={"loss": -1, "days": -2},
        tail="lower",
        n=20_000,
        seed=3,
        progress=lambda done, total: steps.append(done == total),
        warn=False,
    )
    assert isinstance(found, lpjax.Risk) and steps[-1] and found.doubts == ()
    assert (found.columns, found.tail) == (("loss", "alae", "days"), "lower")
    assert (found.rows, found.seed, found.weights.tolist()) == (20_000, 3, [-1, 0, -2])
    np.testing.assert_allclose(
        found.contributions, found.shares * found.expected_shortfall[:, None]
    )
    options = "--level 0.9,0.99 --weights loss=-1,days=-2 --tail lower -n 20000 --seed 3"
    run(f"risk laws.json {options} --output risk.json")
    document = json.loads(Path("risk.json").read_text())
    assert document == json.loads(found.to_json())
    assert {"tail", "rows", "weighted", "seed", "weights", "warnings"} <= set(document)
    assert {"level", "contributions", "shares"} <= set(document["figures"][0])
    return [
        [figure[f"{name}{part}"] for figure in document["figures"]]
        for part in ("", "_stderr")
        for name in ("value_at_risk", "expected_shortfall")
    ]


STEPS = (
    trees_and_flips,
    tails,
    kind_of_ones_own,
    generator_of_ones_own,
    tools_for_a_family,
    censored_fits,
    comparisons,
    found_structure,
    fitted_margins,
    returns,
    long_runs,
    pictures,
    risk,
)


def figures_of(step):
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in step()])
