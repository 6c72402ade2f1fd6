defaults: [network, _self_]
cleaner:
  _target_: torch_robust.environment.LevelMatched
  cleaner:
    _target_: torch_robust.AlgonquinLayer
    speech: {_target_: torch_robust.GaussianMixture, components: "${network.components}"}
    likelihood: {_target_: torch_robust.InteractionLikelihood, error_variance: 0.05, phase_variance: 0.1, exponent: 1.0}
    iterations: 2
    temperature: 4.0
trainable: []
clean_weight: 0.0
noise_weight: 0.0
