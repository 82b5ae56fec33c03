"""The spot welds, from the command line."""

from pathlib import Path

import pytest

from tests.cli.test_parts import WELDS


@pytest.mark.parametrize("share", ["", ", share = 0.9"])
def test_the_least_current_for_single_welds(dcto, no_report, shared_data, share):
    Path("welds.toml").write_text(WELDS.format(data=shared_data.as_posix(), share=share))
    result = dcto("run", "welds.toml", "--json").data
    assert ("scatter-breaks-limit" in [finding["code"] for finding in result["findings"]]) == (not share)
    assert (0.9 <= result["expected"]["diameter"]["share"] <= 0.98) == bool(share)
