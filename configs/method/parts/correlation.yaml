_target_: torch_robust.missing.CorrelationReconstruction
reach: 3
neighbours: 12
threshold: 0.5
