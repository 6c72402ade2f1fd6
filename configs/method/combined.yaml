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
    trainer:  # On dev data, a quarter of the steps at four times the batch do as well.
      steps: {cpu: 2400, gpu: 600}
      batch_size: {cpu: 16, gpu: 64}
      learning_rate: {cpu: 0.05, gpu: 0.1}
      checkpoint_every: {cpu: 600, gpu: 150}
    network_rate: {cpu: 0.004, gpu: 0.008}
    system:
      _target_: torch_robust.experiments.systems.CleanedSystem
      noise_estimator: {_target_: torch_robust.environment.NoiseNetwork, components: 1, width: 64, layers: 5}
      cleaner:
        _target_: torch_robust.environment.LevelMatched
        level: {_target_: torch_robust.environment.SpeechSpectrum, prior_variance: 2.0}
        cleaner: {likelihood: {error_variance: 0.01}}
