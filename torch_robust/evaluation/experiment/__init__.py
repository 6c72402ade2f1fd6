"""An experiment's methods, each with its own recogniser, in sets of noises: their results and their report."""
