"""From files and arrays to pairs of frames, as their decoders give them."""
