"""The verb `reliability`, and its result."""
