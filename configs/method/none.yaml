# No compensation.
none:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: ${recognizer.plain}
