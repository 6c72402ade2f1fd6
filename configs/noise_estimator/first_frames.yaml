_target_: torch_robust.environment.FirstFramesNoise
frames: 20
variance_floor: 0.01
