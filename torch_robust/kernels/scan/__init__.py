"""Running averages over time, whose rate is fixed or set by the input, in one direction or in both."""
