_target_: torch_robust.environment.QuietFramesNoise
share: 0.3
reach: 10
variance_floor: 0.01
