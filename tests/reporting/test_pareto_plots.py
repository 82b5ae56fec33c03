import io

import pandas as pd

from dcto_torch.reporting.pareto_plots import pareto_figure


def test_the_plot_shows_the_table_in_order_of_level_under_literal_names():
    swept, pushed, design = r"cost $\bad$", "_sag", "$a^$"
    columns = {f"{swept}_{part}": [2.0, 1.0] for part in ("mean", "lower", "upper")}
    columns |= {f"{pushed}_{part}": [3.0, 4.0] for part in ("mean", "lower", "upper")}
    table = pd.DataFrame({**columns, design: [5.0, 6.0]})
    figure = pareto_figure(table, table, swept, [pushed], [design])
    figure.savefig(io.BytesIO(), dpi=30)
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == [
        (swept, pushed),
        (swept, design),
    ]
    assert [axes.lines[-1].get_xydata().tolist() for axes in figure.axes] == [
        [[1, 4], [2, 3]],
        [[1, 6], [2, 5]],
    ]
