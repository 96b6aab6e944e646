"""The third and fourth steps: `stream.py` scores a range of frames, and `pool.py` makes a Result of the Parts."""
