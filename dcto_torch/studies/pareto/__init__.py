"""Holds the verb `pareto`, its result, and the result's wording, report and saved form."""
