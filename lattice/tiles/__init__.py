"""A few replicas of a huge lattice, at one bit a site, run in tiles that fit the cache."""
