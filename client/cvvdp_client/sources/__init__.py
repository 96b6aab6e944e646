"""The first step: where the bytes are, and a reader for each family of formats. Start with `source.py`."""
