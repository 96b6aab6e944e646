"""Many pairs at once, and the gate on their results."""
