"""The factors of the likelihood. The log density is the prior plus their sum."""
