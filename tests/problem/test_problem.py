import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Poisson

import dcto_torch as dt
from dcto_torch.problem.problem import specification_of
from tests.cases import small

RUNS = {"x": [0.0, 0.3, 0.6, 1.0], "t": [1.0, 3.0, 2.0, 4.0], "y": [0.0, 0.9, 1.2, 4.0]}
MEASURED = {"x": [0.1, 0.5, 1.2], "y": [0.2, 1.1, 1.9]}


def problem(**changes):
    arguments = {
        "controls": ["x"],
        "calibration": ["t"],
        "outputs": ["y"],
        "runs": RUNS,
        "measurements": MEASURED,
    }
    return dt.Problem(**arguments | changes)


def with_function(simulator, **changes):
    return problem(runs=None, calibration={"t": (1, 4)}, simulator=simulator, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controls": ["xx"]}, 'no column "xx"'),
        ({"measurements": {"x": [0.1], "why": [1.0]}}, 'no column "y"'),
        ({"runs": RUNS | {"y": [0, "0.2l", 1, 2]}}, '"y" is "0.2l"'),
        ({"runs": pd.DataFrame(columns=["x", "t", "y"])}, "runs.*(empty|no rows)"),
        ({"runs": RUNS | {"y": [1, 2, None, None]}}, "2 complete runs"),
        ({"measurements": {"x": [0.1, None], "y": [None, 1.0]}}, "no row with all of its inputs"),
        ({"calibration": {"t": (4, 1)}}, '"t" are reversed'),
        ({"calibration": {"t": (1, math.inf)}}, 'upper bound of "t"'),
        ({"calibration": {"t": (3,)}}, 'range of "t"'),
        ({"calibration": {"t": Poisson(2.0)}}, "discrete"),
        ({"calibration": {"t": Normal(torch.zeros(2), 1)}}, "several numbers"),
        ({"calibration": {"t": dt.Choice([1, 2])}}, "only for a variable in design"),
        ({"calibration": {"t": dt.Varying((1, 4), over="z")}}, '"z", which is not a control'),
        ({"design": ["x"]}, '"x" is in both controls and design'),
        ({"outputs": ["t"]}, '"t" is in both calibration and outputs'),
        ({"controls": ["x", "x"]}, '"x" twice'),
        ({"outputs": []}, "outputs is empty"),
        ({"runs": None}, "neither"),
        ({"simulator": print}, "both"),
        ({"runs": None, "simulator": lambda x, t: x}, '"t" has no range'),
        ({"noise_sd": -1}, "cannot be negative"),
        ({"noise_sd": {"z": 1}}, '"z", which is not an output'),
        ({"noise_sd": "error"}, 'no column "error"'),
        ({"noise_sd": "e", "measurements": MEASURED | {"e": [1, None, 1]}}, '"e" is empty or negative'),
        ({"noise_sd": 1, "noise_covariance": np.eye(3)}, "both noise_sd and noise_covariance"),
        ({"noise_covariance": np.eye(2)}, "has 3 rows"),
        ({"noise_covariance": np.ones((3, 3))}, "not positive definite"),
        ({"noise_covariance": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"discrepancy": "yes"}, 'True, False, "robust" or Discrepancy'),
        ({"constraints": [dt.Linear({"x": 1}, high=1)]}, "not a design variable"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(dt.InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dt.Emulator(kernel="gausian"), 'Did you mean "gaussian"'),
        (lambda: dt.Emulator(power=3), "at most 2"),
        (lambda: dt.Discrepancy(sd=1, precision=1), "both sd and precision"),
        (lambda: dt.Discrepancy(sd=Normal(0.0, 1.0)), "must be positive"),
        (lambda: dt.Discrepancy(correlation=1.5), "between 0 and 1"),
        (lambda: dt.Linear({"a": 1}), "constrains nothing"),
        (lambda: dt.Choice([]), "no values"),
        (lambda: dt.calibrate(problem(), method="mpa"), 'Did you mean "map"'),
        (lambda: dt.calibrate(problem(), ess=0), "ess is 0"),
        (lambda: dt.calibrate(problem(), device="abacus"), "abacus"),
        (lambda: dt.calibrate(RUNS), "takes a Problem"),
    ],
)
def test_bad_options_are_refused_with_their_cause(make, message):
    with pytest.raises(dt.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda x: x, "unexpected keyword argument 't'"),
        (lambda x, t: {"z": x}, 'returned no "y"'),
        (lambda x, t: None, "returned None"),
        (lambda x, t: np.ones(3), "one value a point"),
        (lambda x, t: x * np.nan, "NaN or infinity all over"),
        (lambda x, t, noise=iter(range(10**6)): x + next(noise), "different outputs for the same inputs"),  # noqa: B008
        ("model.py", "not a function"),
    ],
)
def test_a_faulty_simulator_is_refused_with_its_cause(simulator, message):
    with pytest.raises(dt.InputError, match=message):
        with_function(simulator)


@pytest.mark.parametrize(
    ("simulator", "style"),
    [
        (lambda x, t: torch.exp(x * t), "torch"),
        (lambda x, t: np.exp(x * t), "numpy"),
        (lambda x, t: torch.exp(x * t).detach(), "torch without gradients"),
        (lambda x, t: math.exp(x * t), "floats"),
        (lambda x, t: np.exp(np.sum([x * t])), "floats"),
        (lambda x, t, reused=np.zeros(1): np.exp([math.fsum([x * t])], out=reused), "floats"),  # noqa: B008
    ],
)
def test_every_style_of_simulator_gives_values_and_gradients(simulator, style):
    function = specification_of(with_function(simulator, controls={"x": (0, 1)})).simulator
    x = torch.tensor([[0.0], [0.4], [1.0]], dtype=torch.float64)
    t = torch.tensor([[[0.0]], [[1.0]]], dtype=torch.float64, requires_grad=True)
    values, expected = function(x, t), torch.exp(x * (1 + 3 * t))
    assert function.style == style
    torch.testing.assert_close(values, expected)
    gradients = [torch.autograd.grad(each.sum(), t) for each in (values, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=0)


def test_an_infinite_slope_at_the_edge_of_a_range_gives_a_finite_gradient():
    function = specification_of(with_function(lambda x, t: t * x**0.5, controls={"x": (0, 1)})).simulator
    points = torch.tensor([[0.0, 0.0], [0.25, 0.0]], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(function(points).sum(), points)
    assert gradient.tolist() == [[0.0, 0.0], [1.0, 1.5]]


def test_a_list_of_names_takes_the_span_of_runs_and_measurements():
    variables = specification_of(problem()).variables
    assert (variables["x"].low, variables["x"].high, variables["t"].low, variables["t"].high) == (
        0,
        1.2,
        1,
        4,
    )


def test_the_order_of_rows_and_repeated_runs_change_nothing():
    matrix = np.diag([1.0, 2, 3]) + 0.5
    plain = problem(noise_covariance=matrix)
    shuffled = problem(
        runs=pd.DataFrame(RUNS).iloc[[2, 0, 3, 1, 0]],
        measurements=pd.DataFrame(MEASURED).iloc[::-1],
        noise_covariance=matrix[::-1, ::-1],
    )
    assert np.array_equal(plain.runs, shuffled.runs)
    assert np.array_equal(plain.measurements, shuffled.measurements)
    assert np.array_equal(
        specification_of(plain).noise[0].covariance, specification_of(shuffled).noise[0].covariance
    )


def test_dropped_rows_are_named_as_the_file_numbers_them(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("x,t,y\n0,1,0\n0.2,2,NaN\n0.3,3,0.9\n0.5,,1\n0.6,2,1.2\n1,4,4\n")
    (finding,) = specification_of(problem(runs=path)).findings
    assert finding.code == "rows-dropped"
    assert "runs.csv, rows 3, 5" in finding.message


def test_a_simulator_that_fails_in_part_of_its_range_is_a_finding():
    (finding,) = specification_of(with_function(lambda x, t: np.sqrt(t - 2) * x)).findings
    assert finding.code == "simulator-failed"


def test_a_problem_can_be_sent_to_a_worker_and_does_not_hold_the_users_frame():
    runs = pd.DataFrame(RUNS)
    original = problem(runs=runs)
    runs.loc[0, "y"] = 99.0
    assert pickle.loads(pickle.dumps(original)).replace(measurements=None).runs["y"].max() == 4


def called(simulator, **changes):
    return problem(
        controls={"x": (0, 1)}, calibration={"t": (0, 1)}, runs=None, simulator=simulator, **changes
    )


@pytest.mark.parametrize("reduce", [np.max, np.min, np.sum])
@pytest.mark.parametrize("series", [None, "x"])
def test_a_function_of_floats_is_not_mistaken_for_one_of_arrays(reduce, series):
    points = torch.tensor([[0.1, 0.2], [0.9, 0.4], [0.5, 0.7]], dtype=torch.float64)
    function = specification_of(called(lambda x, t: reduce([x, t]), series=series)).simulator
    assert function(points)[:, 0].tolist() == pytest.approx(reduce(points.numpy(), axis=1))


def test_a_function_that_steps_through_its_times_is_refused():
    with pytest.raises(dt.InputError, match="depends on the other points"):
        called(lambda x, t: np.cumsum(t * x), series="x")


def test_names_in_a_set_take_one_order():
    names = set("abcdefgh")
    runs = dict.fromkeys(names, RUNS["x"]) | {"y": RUNS["y"]}
    assert dt.Problem(design=names, outputs="y", runs=runs).design == tuple("abcdefgh")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: problem(noise_sd="y"), "which is an output"),
        (lambda: problem(series=["x"]), "name of one column"),
        (lambda: problem(series="x", calibration=None), "nothing tells one run"),
        (lambda: problem(constraints=3), "constraints holds 3"),
        (lambda: dt.Choice(3), "List the values"),
        (lambda: dt.Emulator(precision={"y": 1.0}), "serve all outputs"),
    ],
)
def test_an_argument_of_the_wrong_form_is_explained(make, words):
    with pytest.raises(dt.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"design": {"d": [0, 0.5, 1]}}, r"Choice\(\[0, 0.5, 1\]\)"),
        ({"noise_sd": "2%"}, "relative error"),
    ],
)
def test_a_newcomers_guess_is_shown_the_form_that_works(changes, advice):
    with pytest.raises(dt.InputError, match=advice):
        small(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"simulator": lambda w: 1 / (1 + 1j * w)},
        {"simulator": lambda w: {"z": complex(w, 1)}},
        {"simulator": lambda w: torch.complex(w, w)},
        {"simulator": dt.Curve(lambda w: np.exp(1j * w)), "series": "w"},
        {"simulator": lambda w: w, "derived": {"turned": lambda z: 1j * z}},
    ],
    ids=["array", "float", "tensor", "curve", "derived"],
)
def test_a_complex_value_is_refused_with_the_way_to_give_both_parts(changes):
    with pytest.raises(dt.InputError, match=r"complex.*z\.real.*z\.imag"):
        dt.Problem(controls={"w": (1, 2)}, outputs="z", **changes)


def test_a_complex_type_with_no_imaginary_part_is_real():
    problem = dt.Problem(controls={"w": (1, 2)}, outputs="z", simulator=lambda w: np.sqrt(w + 0j))
    assert dt.calibrate(problem).predict({"w": [1.44]})["z_mean"][0] == pytest.approx(1.2)


def test_names_that_differ_only_in_case_keep_their_own_columns_and_units():
    x, a = np.random.default_rng(0).random((2, 12))
    runs = {"x": x, "a [s]": a, "A [mm]": a * x}
    stated = {"controls": ["x"], "calibration": ["a"], "outputs": "A", "runs": runs}
    spec = specification_of(dt.Problem(**stated, measurements={"x": x, "A [mm]": x / 2}))
    assert spec.measurements["A"].tolist() == pytest.approx(sorted(x / 2))
    with pytest.raises(ValueError, match=r'"A" is in .mm. in runs, but in .in.'):
        dt.Problem(**stated, measurements={"x": x, "A [in]": x / 2})
    with pytest.raises(ValueError, match="one column"):
        dt.Problem(**stated | {"controls": ["x", "a"], "calibration": []}, measurements={"x": x, "A": x})
