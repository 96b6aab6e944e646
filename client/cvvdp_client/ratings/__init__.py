"""`correlate`: how well the metrics of a batch agree with the ratings of viewers."""
