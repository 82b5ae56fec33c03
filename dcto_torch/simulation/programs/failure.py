"""How one run of a program goes wrong."""


class ProgramFailure(RuntimeError):
    """One run of the program failed. `outputs` holds what it gave all the same, if only some are bad."""

    def __init__(self, reason: str, outputs: object = None) -> None:
        super().__init__(reason)
        self.outputs = outputs


class Unreadable(ProgramFailure):
    """The program could not start, or its outputs are not where they were said to be."""
