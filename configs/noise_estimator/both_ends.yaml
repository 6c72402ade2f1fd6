_target_: torch_robust.environment.BothEndsNoise
frames: 20
variance_floor: 0.01
