"""Holds the verb `dcto`, its result, and the result's wording, chart, report and saved form."""
