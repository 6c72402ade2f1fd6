# Cepstral mean normalisation: the baseline to beat.
cmn:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: ${recognizer.normalized}
