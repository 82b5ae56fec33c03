import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.problem.reading import group_names
from dcto_torch.tables import read_table


def kept(cells, listed=None):
    """The categories of the rows that a problem keeps."""
    rows = {"kind": cells.split(","), "y": range(len(cells.split(",")))}
    stated = {"kind": listed and dt.Choice(listed.split(","))}
    problem = dt.Problem(
        controls=stated,
        calibration={"k": (0, 2)},
        outputs="y",
        simulator=lambda kind, k: k,
        measurements=rows,
    )
    return ",".join(problem.measurements.sort_index()["kind"])


@pytest.mark.parametrize(
    ("cells", "listed", "expected"),
    [
        ("Li,Na,K,Na", None, "Li,Na,K,Na"),
        ("Li,Na,,NA,NaN,-,N/A,Na.", None, "Li,Na,Na"),
        ("li,na,k", None, "li,na,k"),
        ("EU,NA,APAC,", None, "EU,NA,APAC"),
        ("None,wax,oil,nan", None, "None,wax,oil"),
        ("steel,NA,brass,NA,null,n.a.", None, "steel,brass"),
        ("A,NA,B", None, "A,B"),
        ("nan,pita,NaN", "nan,pita", "nan,pita"),
        ("NA,Asia,na,", "NA,Asia", "NA,Asia,NA"),
        ("LI,NA,K", "Li,Na,K", "Li,Na,K"),
        ("Li,NA,Na", "Li,Na", "Li,Na"),
        ("oil,None,wax", "oil,wax", "oil,wax"),
    ],
)
def test_a_name_that_looks_missing_is_told_from_a_gap(cells, listed, expected):
    assert kept(cells, listed) == expected


def test_a_name_that_fills_its_share_of_the_runs_is_a_category_in_both_tables():
    runs = {"region": ["NA", "Asia", "Europe"] * 3, "k": range(9), "y": range(9)}
    measured = {"region": ["NA", "NA"], "y": [1, 2]}
    problem = dt.Problem(
        controls=["region"], calibration=["k"], outputs="y", runs=runs, measurements=measured
    )
    assert (len(problem.runs), list(problem.measurements["region"])) == (9, ["NA", "NA"])


def groups(cells, known=()):
    return list(group_names(read_table({"lot": cells}, "measurements"), "lot", known))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("a,A, A,A.,b.,B", "A,A,A,A,B,B"),
        ("1.1,1.10,1.1.,3,3.0,03", "1.1,1.10,1.1,3,3,03"),
        ("NA,NA,B,B,None,nan,nan", "NA,NA,B,B,None,nan,nan"),
        ("1,1,NA,NA,-", "1,1,,,"),
        ("A,A,B,B,NaN,N/A", "A,A,B,B,,"),
    ],
)
def test_a_group_has_one_spelling(cells, expected):
    assert groups(cells.split(",")) == expected.split(",")


def test_a_later_table_takes_the_spelling_of_the_measured_groups():
    assert groups(["a", "B.", "c", "NA"], known=("A", "b", "NA")) == ["A", "b", "c", "NA"]


@given(st.permutations(["a", "A.", "A", "b", "B.", "1.1", "1.10"]))
def test_the_order_of_the_rows_does_not_choose_the_spelling(cells):
    assert set(groups(cells)) == {"A", "B.", "1.1", "1.10"}
