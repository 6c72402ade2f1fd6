_target_: torch_robust.missing.NoiseMask
threshold_db: 0.0
deviations: 1.5
softness: 0.0
