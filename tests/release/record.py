"""How the files in this folder were made. It runs on release 0.1.0 alone, never on later code:

mkdir /tmp/release && git archive 4ce2391 lpjax | tar -x -C /tmp/release
PYTHONPATH=/tmp/release:. python -P tests/release/record.py
"""

import contextlib
import hashlib
import pickle
import shutil
import sys
from pathlib import Path

import jax
import numpy as np

import lpjax
from lpjax.cli import main
from tests.release.calls import CALLS, COMMANDS, IN_PARTS, ROWS, key

RELEASED_SOURCE = "33af3e26a01ebc37fd15f536dda83902952fbd8f60f80050d36c5517021e335d"


def require_release(digest):
    files = sorted(Path(lpjax.__file__).parent.rglob("*.py"))
    if hashlib.sha256(b"".join(f.read_bytes() for f in files)).hexdigest() != digest:
        sys.exit(f"{lpjax.__file__} is not the released code. If a pin fails, mend the code.")


def run(command):
    if main(command.split()) != 0:
        sys.exit(f"lpjax {command} failed")


def record_model():
    copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), 1.5, 3)
    claims = np.round(-100 * np.log1p(-np.asarray(copula.sample(key(), 60))), 1)
    header = "loss,expense,größe"
    np.savetxt("claims.csv", claims, "%.1f", ",", header=header, comments="", encoding="utf-8")
    run("fit claims.csv --family clayton -o model.json")
    Path("claims.csv").unlink()


def record_pickle():
    copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), 1.5, 2)
    # NumPy's leaves keep the file free of JAX's own classes.
    model = lpjax.Model.from_data(jax.device_get(copula), [[1, 2], [3, 4]], ["a", "b"])
    Path("model.pickle").write_bytes(pickle.dumps(model))


def record_half_finished(folder, command):
    """What a kill during the second of three parts leaves."""
    shutil.rmtree(folder, ignore_errors=True)
    run(f"{command} -o {folder}")
    for name in ("part-000001.csv", "part-000002.csv", "_SUCCESS"):
        (folder / name).unlink()


def record():
    require_release(RELEASED_SOURCE)
    jax.config.update("jax_enable_x64", True)
    rows = {name: np.stack(call()) for name, call in CALLS.items()}
    record_model()
    record_pickle()
    rows["Model.sample"] = lpjax.Model.load("model.json").sample(key(), ROWS, start=5)
    np.savez_compressed("rows.npz", **rows)
    for name, command in COMMANDS.items():
        run(f"{command} -o {name}")
    for name, command in IN_PARTS.items():
        record_half_finished(Path(f"{name}-parts"), command)


if __name__ == "__main__":
    with contextlib.chdir(Path(__file__).parent):
        record()
