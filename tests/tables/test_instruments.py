"""Tables laid out as instruments and their software export them."""

import pytest

from dcto_torch import InputError
from dcto_torch.tables.text import read_text

ROWS = "1,8.1\n3,4.0\n4,2.9\n"
SETTINGS = "".join(f"GAIN{j}\tQUANT\t{j}.5\tGain of stage {j}\n" for j in range(12))
INDENTED = "CURVE\tTABLE\t3\n\tPt\thour\tlevel\tOver\n\t#\th\tmg/L\tbits\n" + "".join(
    f"\t{j}\t{row.replace(',', chr(9))}\t...a..\n" for j, row in enumerate(ROWS.split())
)
EXPORTS = {
    "a point for a missing value": "hour,level\n1,8.1\n2,.\n3,4.0\n4,2.9\n",
    "a point in the first row, between spaces": "hour level\n0 .\n" + ROWS.replace(",", " "),
    "a point among decimal commas": "hour;level\n1;8,1\n2;.\n3;4,0\n4;2,9\n",
    "indented among settings": f"EXPLAIN\nTAG\tRUN\n{SETTINGS}{INDENTED}ABORTED\tTOGGLE\tF\tStopped\n",
    "indented, with many settings below": f"EXPLAIN\n{INDENTED}{SETTINGS}",
    "sections": f"[Setup]\nRate,10\nMode,fast\n[Data]\nhour,level\n{ROWS}[Result]\nPeak,8.1\nState,done\n",
    "settings past an empty line": f"Rate,10\nRange,0,10\n\nhour,level\n{ROWS}\nOperator,R\nDuration,120\n",
    "wider settings below": f"hour,level\n{ROWS}Peak,8.1,mg/L\nEnd,4,h\n",
    "settings padded by a spreadsheet": "Rate,10,Hz\n,,\nhour,level,\n"
    + ROWS.replace("\n", ",\n")
    + ",,\nPeak,8.1,mg/L\n",
    "a marker": f"Logger 2.1\nhour,level\nEnd Comments\n{ROWS}".replace(",", "\t"),
    "a marker in brackets": f"hour,level\n[DATA]\n{ROWS}[END]\n",
    "a padded marker under units": f"hour,level\nh,mg/L\n***End_of_Header***,\n{ROWS}",
    "a ruled line": f"hour,level\n------------\n{ROWS}",
    "a marker beside names": "site,hour,level\nEnd Comments\n" + "".join(f"A,{r}\n" for r in ROWS.split()),
    "names, and settings below": "site,hour,level\n"
    + "".join(f"A,{r}\n" for r in ROWS.split())
    + "[End]\nOperator,R\nPeak,8.1\n",
    "a logger's row of statistics": f'"TOA5"\n"hour","level"\n"h","mg/L"\n"","Avg"\n{ROWS}',
    "rows of settings with several values": "Channels,2,\nSamples,3,3\nX_Dimension,Time,Time\nX0,0.0,0.0\n"
    f"Delta_X,1.0,1.0\n***End_of_Header***,,\nhour,level,Comment\n{ROWS}",
}


@pytest.mark.parametrize("form", EXPORTS)
def test_the_table_is_found(form):
    found = read_text(EXPORTS[form], "m.txt").numbers(["hour", "level"]).dropna()
    assert found.to_numpy().tolist() == [[1, 8.1], [3, 4.0], [4, 2.9]]


@pytest.mark.parametrize(
    "text",
    [
        f"hour,level\n{ROWS}Pause,10\n5,2.0\n",
        f"hour,level\n{ROWS}five,2.0\n",
        f"hour,level\n{ROWS}<LOD,2.0\n",
        ",hour,level\nfirst,1,8.1\nsecond,3,4.0\nthird,4,failed\n",
        f"hour,level\n{ROWS}\n5x,2.0\n",
        f"hour,level\nfailed,\n{ROWS}",
        f"hour,level\n{ROWS}[Again]\nlevel,hour\n{ROWS}",
        "site,hour,level\nA,1,8.1\nB,3,4.0\nC,4\n",
    ],
)
def test_a_row_that_may_be_data_is_never_taken_for_a_setting(text):
    with pytest.raises(InputError):
        read_text(text, "m.txt").numbers(["hour", "level"])


def test_rows_past_an_empty_line_are_kept():
    assert len(read_text("site,y\nA,1\nB,2\n\nC,3\n\nD,\n", "m.txt").numbers(["y"]).dropna()) == 3


@pytest.mark.parametrize(
    "text",
    [
        ",x,y\nrun_a,1,2\nrun_b,3,4\nrun_c,5,6\n",
        '"","x","y"\n"Mazda",1,2\n"Fiat",3,4\n\n"Ford",5,6\n',
        ",x,y\n0,1,2\n1,3,4\nextra,5,6\n",
        ",x,y\n,1,2\n,3,4\nlast,5,6\n",
        "id,x,y\n1,1,2\n2,3,4\n\nB3,5,6\n",
        "name,x,y,note\nA,1,2,ok\nB,3,4,ok\n[C],5,6\n",
    ],
)
def test_rows_that_start_with_their_names_are_kept(text):
    assert read_text(text, "m.txt").numbers(["x", "y"]).to_numpy().tolist() == [[1, 2], [3, 4], [5, 6]]
