"""Forward-backward in a Markov chain with any transitions."""
