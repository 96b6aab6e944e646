"""The second step: every decision about a pair, from the facts of its two sides. No file is open here."""
