"""What the command line runs: arguments and files, over library calls. These modules are not public."""
