"""What the user states: variables, priors, options and goals, as one frozen specification."""
