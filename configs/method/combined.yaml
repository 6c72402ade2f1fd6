# model_vts, decoded together with an algonquin_discriminative whose noise a network predicts.
# family: discriminative
defaults:
  - parts/plain_recognizer@combined.first.scorer.recognizer
  - parts/discriminative@combined.second
  - parts/recognizer@combined.second.system.recognizer
  - parts/layer@combined.second.system.cleaner.cleaner
  - _self_
combined:
  _target_: torch_robust.experiments.systems.CombinedSystem
  weight: 0.5
  first:
    _target_: torch_robust.experiments.systems.AdaptedSystem
    scorer:
      _target_: torch_robust.recognition.ModelVTS
      recognizer: {gaussians: 6, variance_floor: 0.01, silence_floor: 0.0}
      noise_estimator: ${noise_estimator}
  second:
    trainer: {steps: 2400, checkpoint_every: 600}
    network_rate: 0.004
    system:
      _target_: torch_robust.experiments.systems.CleanedSystem
      noise_estimator: {_target_: torch_robust.environment.NoiseNetwork, components: 1, width: 64, layers: 5}
      cleaner:
        _target_: torch_robust.environment.LevelMatched
        level: {_target_: torch_robust.environment.SpeechSpectrum, prior_variance: 2.0}
        cleaner: {likelihood: {error_variance: 0.01}}
