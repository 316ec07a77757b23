"""What follows from the rule by calculation, with no replica run."""
