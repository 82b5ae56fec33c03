"""Calibrate HYMOD from a table of runs on 2013 and 2014, and predict the discharge of 2015 and 2016."""

import time

import pandas as pd

import dcto_torch as dt
from benchmarks.data import DATA
from dcto_torch.examples import hymod


def main():
    catchment = pd.read_csv(DATA / "hymod_catchment.csv", parse_dates=["date"], index_col="date")
    model = hymod(catchment["rainfall"], catchment["evaporation"])
    measured = catchment["discharge"].dropna()
    start = time.process_time()
    runs = dt.simulate(
        lambda **inputs: {"discharge": model.function(**inputs)["2013":]}, model.variables, 200
    )
    problem = dt.Problem(
        calibration=model.variables,
        outputs="discharge",
        series="date",
        runs=runs,
        measurements=measured[:"2014"].reset_index(),
    )
    fit = dt.calibrate(problem, seed=0)
    print(fit, fit.cross_validate(), sep="\n\n")
    later = measured["2015":].reset_index()
    predicted = fit.predict(later, of="measurement")
    inside = later["discharge"].between(predicted["discharge_lower"], predicted["discharge_upper"])
    rmse = ((later["discharge"] - predicted["discharge_mean"]) ** 2).mean() ** 0.5
    print(f"\n90% intervals hold {inside.mean():.1%} of {len(later)} later measurements; RMSE {rmse:.2f}")
    print(f"{time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
