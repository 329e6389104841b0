"""How a GPU program is counted. CI runs `python -m experiments.gpu` itself."""

import jax
import numpy as np
import pytest

import lpjax
from experiments.benchmark import by_hand
from experiments.gpu.__main__ import excesses
from experiments.gpu.cases import Cost
from experiments.gpu.programs import Counts, count, count_instructions

PROGRAM = """\
%step (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} fusion(%a), kind=kLoop
}

%test (c: f32[8]) -> pred[] {
  %c = f32[8]{0} parameter(0)
  ROOT %d = pred[] fusion(%c), kind=kInput
}

ENTRY %main (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %pair = (f32[8]{0}, u16[2,3]{1,0}) fusion(%x), kind=kLoop
  %y = f32[8]{0} while(%x), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %z = f32[8]{0} while(%y), condition=%test, body=%step
}
"""  # noqa: E501


def test_a_loop_of_known_length_multiplies_and_any_other_waits():
    pair, step, test = 32 + 32 + 12, 32 + 32, 32 + 1
    assert count(PROGRAM) == Counts(1 + 5 + 2, pair + 5 * step + (step + test), loops=1)


def test_a_line_that_is_not_understood_is_an_error():
    with pytest.raises(ValueError, match="unknown form"):
        count(PROGRAM.replace("%pair =", "%pair :="))


def test_instructions_count_for_each_thread(tmp_path):
    body = "\t.reg .b32 %r<3>;\n\tmov.u32 %r1, 1;\n$L__BB0_1:\n\t@%p1 bra $L__BB0_1;\n\tret;\n"
    (tmp_path / "a.ptx").write_text(f".visible .entry add(\n\t.param .u64 x\n)\n{{\n{body}}}\n")
    launch = "001: kCustomKernel [source] add grid: [5, 2, 1] threads: [128, 1, 1]\n"
    (launches := tmp_path / "a.thunk_sequence.txt").write_text(2 * launch)
    assert count_instructions(tmp_path) == 2 * 3 * 1280
    launches.write_text(launch + "002: kWhile\n")
    assert count_instructions(tmp_path) is None


def test_each_figure_is_held_to_its_budget():
    assert excesses("A", Cost(8, 0, 1, 3), Cost(8, 0, 1, 3)) == []
    assert excesses("A", Cost(9, 0, 1, 3.1), Cost(8, 0, 1, 3)) == [
        "A: kernels = 9 passes the budget of 8",
        "A: traffic = 3.1 passes the budget of 3",
    ]


@pytest.mark.parametrize(
    ("draw", "copula", "exact"),
    [
        (by_hand.gumbel, lpjax.GumbelCopula(2.5, 3), 0.5 ** (3**0.4)),
        (by_hand.clayton, lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), 1, 3), 10**-0.5),
    ],
    ids=["Gumbel", "Clayton"],
)
def test_the_samplers_by_hand_have_the_right_law(draw, copula, exact):
    rows = np.asarray(jax.jit(draw, static_argnums=2)(jax.random.key(0), copula, 100_000))
    assert (rows <= 0.5).all(axis=1).mean() == pytest.approx(exact, abs=4 * 0.5 / 100_000**0.5)
