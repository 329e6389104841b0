"""A model's fitted margins as text."""

from lpjax._base.text import printable
from lpjax.scenarios._model import Model


def _parts(record: dict) -> list[str]:
    if "law" in record:
        values = ", ".join(f"{value:.4g}" for value in record["parameters"])
        return [
            f"{record['law']}({values})",
            *[f"{record['zeros']:.1%} zeros"] * (record["zeros"] > 0),
        ]
    return [
        f"{tail['probability']:.1%} "
        f"{'above' if side == 'upper' else 'below'} {tail['threshold']:.4g}, "
        f"shape {tail['shape']:z.3f}, scale {tail['scale']:.4g}"
        + (f", capped at {tail['bound']:g}" if "bound" in tail else "")
        for side, tail in reversed(record.items())
    ]


def margins_as_text(model: Model) -> str:
    """A paragraph to follow others, or nothing if every margin is as observed."""
    pairs = zip(model.columns, model.margins, strict=True)
    lines = [
        f"  {printable(name)}: {'; '.join(_parts(m.record()))}" for name, m in pairs if m.record()
    ]
    return "\n".join(["", "", "Margins", *lines]) if lines else ""
