"""Records a function of small tensors once, and replays it in one kernel."""
