"""The interior-point stage: its steps, its starting points and its crossover."""
