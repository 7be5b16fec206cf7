"""What the pool does in the background. Each job decides what to mend or rewrite."""
