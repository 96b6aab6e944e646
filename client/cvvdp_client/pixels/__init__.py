"""Arithmetic on pictures in numpy: colours, crops and turns. It knows nothing of files or options."""
