"""Studies with a right answer that take too long for CI. `make studies` runs them."""

from tests.cli.conftest import dcto  # noqa: F401
from tests.conftest import leaves_global_state_alone, no_report, shared_data, short_chains  # noqa: F401
from tests.design.test_margins import welds  # noqa: F401
from tests.studies.calibration.test_calibrate import plain  # noqa: F401
from tests.studies.calibration.test_methods import ball  # noqa: F401
