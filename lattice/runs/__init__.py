"""What a run needs on either engine: its stops, workers and journal, and its counts of cells."""
