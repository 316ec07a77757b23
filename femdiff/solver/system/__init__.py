"""The discretisation of several populations and substances."""
