"""`dcto demo` shows what twelve measurements change about a design."""

from argparse import Namespace
from pathlib import Path

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, findings
from dcto_torch.errors import InputError

# The target of the vibration isolator example.
_DAMPING = 0.3
_FIGURES = (".png", ".pdf", ".svg")


def execute(arguments: Namespace) -> Answer:
    path: Path = arguments.out
    if path.suffix.lower() not in _FIGURES or not path.parent.is_dir():
        raise InputError(f'The figure cannot be "{path}". Give a .png, .pdf or .svg in a folder that exists.')
    from dcto_torch import examples

    problem, goals = examples.vibration(), {"damping": dt.Target(_DAMPING)}
    best = dt.dcto(problem, goals, seed=0)
    on_trust = dt.dcto(problem.replace(measurements=None), goals, seed=0)
    best.plot().savefig(path, dpi=150)

    gain, naive = best.recommended["gain"], on_trust.recommended["gain"]
    lines = [
        f"Which gain gives a vibration isolator a damping of {_DAMPING}?",
        "",
        f"  The uncalibrated simulator would choose  {naive:5.1f} Ns/m",
        f"  With 12 measurements of the rig, choose  {gain:5.1f} Ns/m",
        "",
        str(best),
        "",
        f"Wrote {path}. For your own data: dcto init runs.csv measurements.csv",
    ]
    data = {"recommended": best.recommended, "uncalibrated": on_trust.recommended}
    return Answer("\n".join(lines), data | {"findings": findings(best.verdict()), "files": [path]})
