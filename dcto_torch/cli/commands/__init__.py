"""One module for each command. Its `execute` takes the parsed arguments and returns an `Answer`."""
