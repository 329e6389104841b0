"""Tell the user what the library finds in the data, with the option that mends it."""

import shlex
from collections.abc import Iterable

from lpjax.cli._terminal import tell
from lpjax.inference._findings import Finding


def _advice(finding: Finding) -> str:
    if finding.kind == "gaps":
        return "; the margins keep their values"
    if finding.kind == "trend":
        return "; for prices, --returns does that"
    if finding.kind == "ties":
        return ", and --structure auto marks zeros itself"
    if finding.kind == "missing code":
        return f": read it as a gap with --na={finding.value:.10g}"
    if finding.kind in ("flag", "total"):
        name = str(finding.columns[0])
        # The option splits its value as CSV.
        value = '"{}"'.format(name.replace('"', '""')) if set(name) & set(',"') else name
        option = "--exclude=" if value.startswith("-") else "--exclude "
        advice = (
            f": leave it out with {option}{shlex.quote(value)}, or name the others in --columns"
        )
        return advice + "; --censored reads flags of censoring" * (finding.kind == "flag")
    return ""


def report(findings: Iterable[Finding]) -> None:
    for finding in findings:
        tell(
            "note" if finding.kind in ("gaps", "censored") else "warning",
            finding.message + _advice(finding),
        )
