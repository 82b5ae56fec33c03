"""Running the `dcto` command in a copy of the saved studies."""

import io
import json
import shutil
import sys
from contextlib import redirect_stdout

from dcto_torch.cli import main


def printed(*arguments):
    with redirect_stdout(io.StringIO()) as output:
        assert main([str(each) for each in arguments]) == 0
    return output.getvalue()


def answer(*arguments):
    return json.loads(printed(*arguments, "--json"))


def copy_studies(source, folder):
    """Also writes `model`, the program that runs model.py with this interpreter."""
    shutil.copytree(source, folder, dirs_exist_ok=True)
    (folder / "model").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S model.py "$@"\n')
    (folder / "model").chmod(0o755)
    return folder
