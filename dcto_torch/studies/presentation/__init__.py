"""Results as plain data for the plots, the reports and ArviZ."""
