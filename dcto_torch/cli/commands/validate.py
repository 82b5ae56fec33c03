"""`dcto validate` scores how well a saved result predicts further measurements."""

from argparse import Namespace

from dcto_torch.cli.answer import Answer, csv_text
from dcto_torch.cli.saved import calibration_and_table


def execute(arguments: Namespace) -> Answer:
    fit, table = calibration_and_table(arguments, arguments.table, "measurements")
    scores = fit.score(table)
    return Answer(csv_text(scores), {"scores": scores.to_dict("index")})
