"""Turns the core's stages into a Triton model repository. Run it as `python -m cvvdp_export`."""
