_target_: torch_robust.missing.MaskClassifier
components: 4
bias: 0.0
soft: false
