# Searches for tune.py: other values to try for the settings that matter, starting from the shipped ones.
cmn:
  .recognizer.variance_floor: [0.3, 0.8]
  .recognizer.silence_floor: [0.8, 1.5]
  .recognizer.gaussians: [4]
  .recognizer.states: [12, 16]
none:
  .recognizer.silence_floor: [0, 0.5]
  .recognizer.variance_floor: [0.15, 0.8]
algonquin:
  .recognizer.variance_floor: [0.5]
  .cleaner.cleaner.temperature: [3, 6]
  .cleaner.cleaner.likelihood.exponent: [0.5]
  noise_estimator.share: [0.4]
spectral_subtraction:
  .cleaner.floor: [0.02, 0.1]
  .cleaner.oversubtraction: [0.6, 1]
  .cleaner.exponent: [0.5]
  .cleaner.reach: [0, 1]
vts0: &vts
  .cleaner.temperature: [2, 4, 8]
  .cleaner.exponent: [0.5, 1]
  .cleaner.error_variance: [0.05, 0.3]
vts1: *vts
algonquin_first:
  .cleaner.temperature: [4, 8]
  .cleaner.likelihood.exponent: [0.5, 1]
  .cleaner.likelihood.error_variance: [0.3]
envem:
  .cleaner.iterations: [2]
  .cleaner.variance_floor: [0.3]
  .cleaner.layer.temperature: [2]
envem_channel:
  with: [data.tuning.handset=true]
  .cleaner.channel_prior_variance: [0.2]
algonquin_online:
  .cleaner.forgetting: [0.95, 0.995]
algonquin_dynamic:
  .cleaner.layer.temperature: [3]
algonquin_cepstral:
  .cleaner.temperature: [1]
  .cleaner.noise_correlation: [0.5]
algonquin_uncertain:
  .uncertainty: [0.5]
log_mel_point:
  .recognizer.variance_floor: [0.02, 0.5]
  .cleaner.temperature: [2]
log_mel_soft:
  .scorer.recognizer.variance_floor: [0.1, 0.5]
  .scorer.likelihood.exponent: [1]
cluster_oracle:
  .threshold_db: [0]
cluster:
  .mask.deviations: [0.5]
  .reconstruction.temperature: [4]
cluster_soft:
  .mask.deviations: [0.5]
cluster_posterior:
  .mask.threshold_db: [-3, 3]
cluster_classifier:
  .mask.bias: [-1]
correlation:
  .mask.deviations: [0.5]
marginal:
  .scorer.recognizer.variance_floor: [0.02, 0.5]
  .mask.deviations: [0.5, 2.5]
splice:
  .mapper.components: [256]
ssm:
  .mapper.components: [64]
  .recognizer.silence_floor: [1]
adaptive_ssm:
  .mapper.strength: [200]
isolated_subtraction:
  with: [experiment=digits_slds]
  .cleaner.floor: [0.3]
  .cleaner.oversubtraction: [1]
  .recognizer.variance_floor: [0.4]
isolated_algonquin:
  with: [experiment=digits_slds]
  .cleaner.temperature: [4]
  .noise_estimator.share: [0.05]
  .recognizer.variance_floor: [0.4]
