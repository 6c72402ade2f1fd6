"""The speech, noise and rooms that training scenes are made of: listed, read in turns, and synthesised."""
