"""Create, open, recover and check a pool: wires the lower layers together."""
