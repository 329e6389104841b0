"""How the files in this folder were made. It runs on the second release alone, never on later code:

mkdir /tmp/release && git archive 4659227 lpjax | tar -x -C /tmp/release
PYTHONPATH=/tmp/release:. python -P tests/release/second/record.py
"""

import contextlib
import json
import pickle
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
from flax import serialization
from scipy import stats

import lpjax
from lpjax import Model
from tests.release.calls import ROWS, key
from tests.release.record import record_half_finished, require_release, run
from tests.release.second import program
from tests.release.second.calls import CALLS, COMMANDS, IN_PARTS, MODELS
from tests.release.second.interface import interface

RELEASED_SOURCE = "eac986a88d5de8232fc3ee55ad4ab0271a5e80376588625d96f16bc256d3438f"


def record_claims():
    u = np.asarray(program.nested().sample(key(), 300))
    loss, alae, days = 10 * (1 - u[:, 0]) ** -0.3, 5 * stats.t.ppf(u[:, 1], 4), 9 * u[:, 2] ** 2 + 1
    table = [np.minimum(loss, 35), alae, days / (1 - u[:, 2]) ** 0.1, u[::-1, 0], loss > 35]
    header = "loss,alae,days,fee,capped"
    np.savetxt("claims.csv", np.column_stack(table), "%.5g", ",", header=header, comments="")


def record_models():
    """Trees, flips, tails on one side and both, fitted and given laws, zeros and censoring."""
    table = program.claims()
    zeros = np.where(table.values < [11, -np.inf, 0], 0, table.values)
    clayton = lpjax.NestedCopula(lpjax.generators.Clayton(0.7), program.nested().tree)
    laws = {"loss": "lognorm", "alae": stats.t(4, 1, 5), "days": "gamma"}
    Model.from_data(lpjax.RotatedCopula(clayton, [1]), zeros, table.columns, "tails").save(
        "tails.json"
    )
    Model.from_data(
        lpjax.RotatedCopula(lpjax.GumbelCopula(2.0, 3)), zeros, table.columns, laws
    ).save("laws.json")
    run(
        "fit claims.csv --exclude fee --censored loss=capped --family gumbel --structure auto "
        "--margins tails,days=empirical --bounds loss=5:500 -o censored.json"
    )


def record_objects():
    """NumPy's leaves keep the pickle free of JAX's own classes."""
    loaded = {name: Model.load(f"{name}.json") for name in MODELS}
    stored = {
        name: Model(jax.device_get(model.copula), model.columns, model.margins, model.fit)
        for name, model in loaded.items()
    }
    stored["table"] = program.claims()
    stored["risk"] = lpjax.risk(loaded["laws"], n=20_000)
    stored["fit"] = jax.device_get(lpjax.compare(stored["table"], "gumbel", warn=False).best)
    Path("objects.pickle").write_bytes(pickle.dumps(stored))
    Path("copula.msgpack").write_bytes(serialization.to_bytes(loaded["tails"].copula))


def record():
    require_release(RELEASED_SOURCE)
    jax.config.update("jax_enable_x64", True)
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    record_claims()
    record_models()
    record_objects()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(".", folder, dirs_exist_ok=True)
        with contextlib.chdir(folder):
            rows = {step.__name__: program.figures_of(step) for step in program.STEPS}
    for name in MODELS:
        model = Model.load(f"{name}.json")
        rows[f"{name}.json"] = model.sample(key(), 50 * ROWS, start=5)
    for name, command in COMMANDS.items():
        run(f"{command} -o {name}")
    for name, command in IN_PARTS.items():
        record_half_finished(Path(f"{name}-parts"), command)
    rows |= {name: np.stack(call()) for name, call in CALLS.items()}
    np.savez_compressed("rows.npz", **rows)


if __name__ == "__main__":
    with contextlib.chdir(Path(__file__).parent):
        record()
