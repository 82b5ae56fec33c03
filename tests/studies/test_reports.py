from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

import dcto_torch as dt
from dcto_torch.problem.problem import specification_of


class Page(HTMLParser):
    """The text of a page by the tag that holds it, and all that it refers to."""

    def __init__(self, html):
        super().__init__()
        self.texts, self.links, self.tag = {}, [], None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tag = tag
        self.texts.setdefault(tag, [])
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_endtag(self, tag):
        self.tag = None

    def handle_data(self, data):
        self.texts.setdefault(self.tag, []).append(data)


@pytest.fixture
def reported(tmp_path):
    def page(result):
        result.report(tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return page


@pytest.mark.slow
def test_a_report_leads_with_the_answer_and_holds_all_the_evidence(
    vibration, tmp_path, leaves_global_state_alone
):
    settings = dict(dict.items(matplotlib.rcParams))
    leaves_global_state_alone(lambda: vibration.report(tmp_path / "report.html"))
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert dict(dict.items(matplotlib.rcParams)) == settings
    assert page.texts["p"][0].startswith(f"Recommended: gain = {vibration.recommended['gain']:.4g}")
    assert page.texts["code"] == [finding.code for finding in vibration.verdict()]
    assert page.texts["h2"] == [
        "What to do next",
        "Verdict",
        "The design",
        "What this rests on",
        "The constants",
        "The fit",
        "Cross-validation",
        "The emulator's share of the uncertainty",
        "Sensitivity",
        "Convergence",
        "To repeat this",
        "Versions",
        "The best next steps",
    ]
    assert 'method="dcto", ess=50, seed=0' in page.texts["dd"] and "torch" in page.texts["dt"]
    assert page.links and all(link.startswith(("#", "data:")) for link in page.links)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_names_stay_text_in_the_report_and_in_a_notebook(odd_names, reported):
    page, problem = reported(odd_names), odd_names.calibration.problem
    for name in (*specification_of(problem).inputs, *problem.outputs):
        assert name in page.texts["text"] and name in page.texts["th"]
    cell = Page(odd_names._repr_html_())
    assert "script" not in page.texts and "script" not in cell.texts
    assert {*problem.outputs, "温度"} <= set(cell.texts["th"])
    assert cell.texts["p"][0].startswith("Recommended: =1+1 = 3 and $x_1 = ")


def plain_problem(**changes):
    given = {
        "design": {"d": (0, 1)},
        "outputs": ["y", "cost"],
        "simulator": lambda d: {"y": -d, "cost": d * d},
    }
    return dt.Problem(**given | changes)


def test_a_sweep_reports_its_designs_and_leaves_out_what_it_lacks(reported):
    bands = dt.pareto(plain_problem(), {"y": dt.Minimize()}, sweep={"cost": [0.25, 0.5]}, ess=10, seed=0)
    page = reported(bands)
    assert f"{bands.table['d'][1]:.4g}" in page.texts["td"]
    assert "The front" in page.texts["h2"]
    assert not {"Prior against posterior", "Cross-validation"} & set(page.texts["h2"])


def test_a_campaign_reports_what_is_pending_and_what_failed(reported):
    problem = plain_problem(outputs="y", discrepancy=False, noise_sd=0.1)
    campaign = dt.Campaign(problem, {"y": dt.Target(-0.5)}, ess=10, seed=0)
    campaign.tell({"d": [0.123, 0.9], "y": [-0.1, np.nan]})
    asked = campaign.ask()
    page = reported(campaign)
    assert {"0.123", f"{asked['d'][0]:.4g}", "was told with no output"} <= set(page.texts["td"])


@pytest.mark.slow
def test_an_inversion_reports_its_best_inputs_and_its_failures(reported):
    steps = np.arange(20)
    result = dt.invert(
        lambda k: np.exp(-steps / k) if k < 9 else 1 / 0, {"k": (2, 12)}, np.exp(-steps / 7), budget=9
    )
    page = reported(result)
    assert page.texts["p"][0] == f"The best match has k = {result.best['k']:.5g}."
    assert any("ZeroDivisionError" in cell for cell in page.texts["td"])
    assert result.plot("fit")._repr_png_().startswith(b"\x89PNG")


def test_arviz_finds_the_same_draws_and_diagnostics(vibration):
    arviz = pytest.importorskip("arviz")
    for result in (vibration, vibration.calibration):
        posterior = result.to_arviz()["posterior"]
        assert list(posterior.data_vars) == list(result.draws)
        for name, column in result.draws.items():
            assert (posterior[name].to_numpy().ravel() == column).all()
    data = vibration.calibration.to_arviz()
    ess = vibration.calibration.summary().loc["modulus", "ess"]
    assert float(arviz.ess(data)["modulus"]) == pytest.approx(ess)
    assert data["observed_data"]["damping"].sel(row=2) == 0.308


def test_a_report_is_not_written_under_the_name_of_another_format(odd_names, tmp_path):
    with pytest.raises(dt.InputError, match="print it to PDF"):
        odd_names.report(tmp_path / "report.pdf")
    assert list(tmp_path.iterdir()) == []
