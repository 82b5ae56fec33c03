import io
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import dcto_torch as dt


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_design_plot_shows_the_model_the_data_and_the_answer(vibration):
    figure = vibration.plot()
    (axes,) = figure.axes
    reality, simulator, measured, target, _, recommended = axes.lines
    assert isinstance(figure, Figure) and (axes.get_xlabel(), axes.get_ylabel()) == ("gain", "damping")
    for line, of in ((reality, "reality"), (simulator, "simulator")):
        gain, shown = line.get_xydata()[30]
        predicted = vibration.calibration.predict(vibration._record.design_spec.at.assign(gain=gain), of)
        assert shown == pytest.approx(predicted["damping_mean"].mean())
    assert sorted(measured.get_ydata()) == sorted(vibration.calibration.problem.measurements["damping"])
    assert target.get_ydata()[0] == 0.3
    assert recommended.get_xdata()[0] == vibration.recommended["gain"]
    assert len(legend(figure)) == 6


def test_the_band_agrees_with_the_interval_that_the_design_states(vibration):
    outline = vibration.plot().axes[0].collections[0].get_paths()[0].vertices
    heights = outline[outline[:, 0] == vibration.recommended["gain"], 1]
    lower, upper = vibration.expected.loc["damping", ["lower", "upper"]]
    # The stated interval comes from 200 drawn functions, and the band from exact moments.
    assert [heights.min(), heights.max()] == pytest.approx([lower, upper], abs=0.15 * (upper - lower))


@pytest.mark.slow
def test_a_limit_is_drawn_at_the_worst_control_setting(odd_names):
    figure = odd_names.plot()
    problem, axes = odd_names.calibration.problem, figure.axes[2]
    thick, shown = axes.lines[0].get_xydata().T
    points = {problem.controls[0]: 2.0, "=1+1": thick, "$x_1": odd_names.recommended["$x_1"]}
    assert len(figure.axes) == 4 and list(thick) == [1, 2, 3, 5]
    assert shown == pytest.approx(odd_names.calibration.predict(points).iloc[:, 0].to_numpy())
    assert {"limit", "ruled out"} <= set(legend(figure))


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("kind", ["design", "calibration", "cross-validation", "sensitivity", "chains"])
def test_names_are_drawn_as_literal_text(odd_names, kind):
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        odd_names.plot(kind).savefig(text, format="svg")
    assert ("温度" if kind == "chains" else r"$\oops_1_2$") in text.getvalue()


def test_the_prior_and_the_posterior_are_densities(vibration):
    axes = vibration.plot("parameters").axes[0]
    heights, edges, _ = axes.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    assert axes.lines[-1].get_ydata() == pytest.approx(1 / (7.3e10 - 4.4e10), abs=0, rel=1e-6)


def test_twenty_parameters_of_a_map_fit_each_get_a_panel():
    names, x = [f"p{n}" for n in range(20)], np.linspace(0, 3, 30)

    def features(x, **weights):
        return sum(weight * np.sin(n * x) for n, weight in enumerate(weights.values(), 1))

    problem = dt.Problem(
        controls=["x"],
        calibration=dict.fromkeys(names, (0, 1)),
        outputs="y",
        simulator=features,
        measurements={"x": x, "y": features(x, **dict.fromkeys(names, 0.4))},
        noise_sd=0.1,
        discrepancy=False,
    )
    fit = dt.calibrate(problem, method="map", resamples=2, seed=0)
    figure = fit.plot()
    assert [axes.get_xlabel() for axes in figure.axes] == [*names, "x", "y, measured"]
    assert figure.axes[3].lines[-1].get_xdata()[0] == fit.summary().loc["p3", "mean"]


def test_a_varying_parameter_is_drawn_along_its_variable():
    x = np.linspace(1, 2, 8)
    problem = dt.Problem(
        controls=["x"],
        calibration={"k": dt.Varying((0, 3), ["x"], 1.0)},
        outputs="y",
        simulator=lambda x, k: k * x,
        measurements={"x": x, "y": x * x},
        noise_sd=0.1,
        discrepancy=False,
    )
    along, shown = dt.calibrate(problem, ess=10, seed=0).plot("parameters").axes[0].lines[0].get_data()
    assert shown == pytest.approx(along, abs=0.1)


def test_a_plot_with_nothing_to_show_says_why():
    fit = dt.calibrate(dt.Problem(design={"d": (0, 1)}, outputs="y", simulator=lambda d: d * d), seed=0)
    assert fit.plot().axes[0].get_xlabel() == "d"
    with pytest.raises(dt.InputError, match="has no calibration parameters"):
        fit.plot("parameters")
    with pytest.raises(dt.InputError, match='Did you mean "sensitivity"'):
        fit.plot("sensitivty")


@pytest.mark.slow
def test_a_notebook_shows_a_result_and_its_figure_without_pyplot():
    pytest.importorskip("IPython")
    program = (
        "import sys, dcto_torch as dt\n"
        "from IPython.core.formatters import DisplayFormatter\n"
        "show, best = DisplayFormatter().format, dt.load(sys.argv[1])\n"
        "assert '<table>' in show(best)[0]['text/html'] and 'matplotlib' not in sys.modules\n"
        "print(list(show(best.plot())[0]), 'matplotlib.pyplot' in sys.modules)"
    )
    fixture = Path(__file__).parents[1] / "release" / "saved" / "format_1" / "vibration.dcto"
    printed = subprocess.check_output([sys.executable, "-c", program, fixture], text=True)
    assert printed.strip() == "['text/plain', 'image/png'] False"


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_show_hands_the_figure_to_pyplot(odd_names):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    figure = odd_names.plot()
    figure.show()
    assert pyplot.gcf() is figure
    pyplot.close("all")
