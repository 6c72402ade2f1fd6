_target_: torch_robust.StereoMapper
components: 128
clean_size: 39
noisy_size: 39
context: 0
temperature: 1.0
