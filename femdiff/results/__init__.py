"""What a user gets back, and the measures and scores in it."""
