"""Rewords advice for Python as it applies to the command line and the study file."""

import re
from dataclasses import replace

from dcto_torch.findings import Finding

_REWORDINGS = {
    r"load\(path, simulator=(.*?)\)": r"--simulator FILE.py:\1",
    r"call again( with (retry_failed=True|the same journal|a new executor))?": "run the study again",
    r"Call again( with a new executor)?": "Run the study again",
    r"next_runs\(n\)": '"dcto next --runs"',
    r"next_steps\(costs, budget\)": '"dcto next" with --costs and --budget',
    r"next_experiments\(n\)": "the report's last section",
    r"cross_validate\(\)": "the report's Cross-validation section",
    r"the constants of best_fit\(\)": "the best fit",
    r"Raise max_draws": "Raise ess",
    r"Curve\(vectorized=True\)": "vectorized = true under [simulator]",
    r"belongs in Expensive": "needs a budget there",
    r"Gap\(variance=\.\.\.\)": "variance under [gap]",
    r"\b(Above|Below)\((\S+), share=(\S+?)\)": lambda m: f"{{ {m[1].lower()} = {m[2]}, share = {m[3]} }}",
    r"noise=Noise\(gauge=True\)": "gauge = true under [noise]",
    r'noise=Noise\(tails="student"\)': 'tails = "student" under [noise]',
    r"(Problem\()?noise=Counts\(\)(?(1)\))": "counts = true under [noise]",
    r"Emulator\(stochastic=False\)": "stochastic = false under [emulator]",
    r'Problem\(transform=("\w+")\)': r"transform = \1",
    r"Give PerGroup a wider spread=": "Give it a wider spread under [ranges]",
    r"with PerGroup\(prior, spread=\)": "as a spread under [ranges]",
    r"leave out emulator= and": "leave out [emulator] and",
    r"as in inputs=\{'(.*?)': (.*?)\}": r"as in \1 = \2 under [reliability.inputs]",
    r"Minimize\(\) or Maximize\(\)": '"minimize" or "maximize"',
    r"\bLog\((\S+), (\S+?)\)": r"{ log = [\1, \2] } under [ranges]",
    r'design=\{"(.*?)": \(low, high\)\}': r"\1 = [low, high] under [ranges]",
    r'\b(method|sampler|transform)="': r'\1 = "',
}


def for_the_shell(text: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text


def reworded(findings: list[Finding]) -> list[Finding]:
    return [replace(each, message=for_the_shell(each.message)) for each in findings]
