"""Many replicas of a list of sites, 64 at a time in the bits of a word."""
