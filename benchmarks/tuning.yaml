# The searches behind the shipped settings, for tune.py. Each starts from the shipped values.
cmn:
  .recognizer.silence_floor: [0, 0.5, 1]
  .recognizer.variance_floor: [0.15, 0.5]
  .recognizer.gaussians: [2, 8]
  .recognizer.states: [12, 16]
none:
  .recognizer.silence_floor: [0, 1]
  .recognizer.variance_floor: [0.5]
algonquin:
  .recognizer.silence_floor: [0.5]
  .recognizer.variance_floor: [0.15, 0.5]
  .recognizer.gaussians: [2, 8]
  .recognizer.states: [12, 16]
  .cleaner.cleaner.speech.components: [256]
  .cleaner.cleaner.temperature: [3, 6]
  noise_estimator.share: [0.4]
  noise_estimator.variance_floor: [0.01]
spectral_subtraction:
  .cleaner.floor: [0.02, 0.3]
  .cleaner.oversubtraction: [0.6, 1.6]
  .cleaner.exponent: [0.5]
  .cleaner.reach: [0, 3]
  .recognizer.silence_floor: [0, 1]
vts0: &vts
  .cleaner.temperature: [2, 8]
  .cleaner.exponent: [0.5, 1]
  .cleaner.error_variance: [0.3]
vts1: *vts
algonquin_first:
  .cleaner.temperature: [2, 8]
  .cleaner.likelihood.exponent: [0.5, 1]
  .cleaner.likelihood.error_variance: [0.3]
envem:
  .cleaner.iterations: [1]
  .cleaner.variance_floor: [0.3]
  .cleaner.layer.temperature: [2]
envem_channel:
  with: [data.tuning.handset=true]
  .cleaner.channel_prior_variance: [0.2, 4]
  .cleaner.learn_noise: [false]
algonquin_online:
  .cleaner.forgetting: [0.95, 0.995]
algonquin_dynamic:
  .cleaner.layer.temperature: [8]
  .cleaner.independence: [0.1]
algonquin_cepstral:
  .cleaner.temperature: [1]
  .cleaner.noise_correlation: [0.2]
  .cleaner.shortlist: [8]
algonquin_uncertain:
  .uncertainty: [0.2]
  .recognizer.variance_floor: [0.15]
log_mel_point:
  .recognizer.variance_floor: [0.01, 0.1]
  .cleaner.temperature: [2]
log_mel_soft:
  .scorer.recognizer.variance_floor: [0.01, 0.1]
  .scorer.likelihood.exponent: [1]
cluster_oracle:
  .threshold_db: [-5]
  .reconstruction.temperature: [1]
  .reconstruction.shortlist: [4]
cluster:
  .mask.threshold_db: [-5]
  .mask.deviations: [0, 1.5]
  .reconstruction.temperature: [4]
cluster_soft:
  .mask.threshold_db: [-5]
  .mask.softness: [0.25, 1]
  .reconstruction.temperature: [4]
cluster_posterior:
  .mask.threshold_db: [-3, 3]
cluster_classifier:
  .mask.soft: [true]
  .mask.bias: [1]
correlation:
  .mask.threshold_db: [-5]
  .reconstruction.threshold: [0.8]
marginal:
  .scorer.recognizer.variance_floor: [0.01, 0.1]
  .mask.deviations: [1.5]
splice:
  .mapper.temperature: [3]
  .mapper.components: [1024]
ssm:
  .mapper.temperature: [3]
  .mapper.clean_size: [13]
  .recognizer.variance_floor: [0.1]
  .mapper.components: [128]
adaptive_ssm:
  .mapper.strength: [30, 1000]
cmn_fmllr:
  .fmllr_prior_frames: [2000]
isolated_subtraction:
  with: [experiment=digits_slds]
  .cleaner.floor: [0.02, 0.3]
  .cleaner.oversubtraction: [1.6]
  .noise_estimator.share: [0.05]
isolated_algonquin:
  with: [experiment=digits_slds]
  .cleaner.temperature: [2, 8]
  .cleaner.likelihood.exponent: [1]
  .noise_estimator.share: [0.05]
