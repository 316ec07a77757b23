"""The equation, its laws, starts and treatments, and the `Problem` that joins them."""
