"""Studies with a right answer that take too long for CI. `make studies` runs them."""

from tests.conftest import shared_data  # noqa: F401
