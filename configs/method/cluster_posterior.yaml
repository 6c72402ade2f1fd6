# cluster with a soft mask from Algonquin's posterior.
# family: missing
defaults:
  - parts/recognizer@cluster_posterior.recognizer
  - parts/cluster@cluster_posterior.reconstruction
  - parts/layer@cluster_posterior.mask.layer
  - _self_
cluster_posterior:
  _target_: torch_robust.experiments.systems.MissingFeatureSystem
  noise_estimator: ${noise_estimator}
  mask:
    _target_: torch_robust.missing.PosteriorMask
    threshold_db: 0.0
    softness: 0.5
    layer: {temperature: 3.0}
