"""Field arithmetic, codes, layouts and the read planner. Nothing here does I/O."""
