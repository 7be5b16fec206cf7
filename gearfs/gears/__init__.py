"""When to shift: the load monitor, policies, wear rationing and the shifter task."""
