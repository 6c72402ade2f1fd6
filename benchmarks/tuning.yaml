# Searches for tune.py: values to try for the settings that matter, starting from the shipped ones.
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
# The sides of the thesis's comparisons all search the temperature, the exponent and the error variance.
vts0: &vts
  .cleaner.temperature: [1, 2, 4, 8, 16]
  .cleaner.exponent: [0.5, 0.75, 1]
  .cleaner.error_variance: [0.05, 0.3, 1, 3]
vts1: *vts
vts1_thesis: *vts
algonquin_first:
  <<: &layer
    .cleaner.temperature: [1, 2, 4]
    .cleaner.likelihood.exponent: [0.5, 0.75, 1]
    .cleaner.likelihood.error_variance: [0.01, 0.05, 0.3]
  .cleaner.iterations: [1, 2, 4]
algonquin_split2: &split
  <<: *layer
  .noise_estimator.share: [0.2, 0.5, 0.8]
algonquin_split4: *split
envem:
  .cleaner.layer.temperature: [1, 2, 4]
  .cleaner.layer.likelihood.exponent: [0.5, 0.75, 1]
  .cleaner.layer.likelihood.error_variance: [0.01, 0.05, 0.3]
  .cleaner.iterations: [2, 4, 8]
algonquin_cepstral:
  .cleaner.temperature: [1, 2, 4]
  .cleaner.exponent: [0.5, 0.75, 1]
  .cleaner.error_variance: [0.01, 0.05, 0.3]
  .cleaner.noise_correlation: [0, 0.2, 0.5, 0.7, 0.85]
envem_channel:
  with: [data.tuning.handset=true]
  .cleaner.channel_prior_variance: [0.2]
algonquin_online:
  .cleaner.forgetting: [0.95, 0.995]
algonquin_dynamic:
  .cleaner.layer.temperature: [3]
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
sar_hmm:
  with: [experiment=digits_slds, "data.tuning.noises=[]"]
  .model.states: [10, 16, 24, 32]
  .model.segment: [70, 80, 100, 140]
  .model.order: [8, 10, 14]
ar_slds:
  with: [experiment=digits_slds]
  .model.gain_iterations: [2, 4]
  .model.noise_grid: [[1.0], [1.3], [1.6]]
# Before wav2vec 2.0, at one dry. The experiment then chooses dry anew.
sentences_subtraction:
  method: spectral_subtraction
  with: &sentences
    - experiment=librispeech_wav2vec2
    - data.tuning_repeats=1
    - recognizer.pretrained.dry=[0.15]
    - recognizer.pretrained.dtype=bfloat16
  .cleaner.oversubtraction: [1.0, 2.5]
  .cleaner.floor: [0.1, 0.02]
  .cleaner.reach: [1]
sentences_algonquin:
  method: algonquin
  with: *sentences
  .cleaner.cleaner.temperature: [5]
  .cleaner.cleaner.likelihood.exponent: [1]
  noise_estimator.share: [0.15]
sentences_envem:
  method: envem
  with: *sentences
  .cleaner.layer.temperature: [5]
  .cleaner.layer.likelihood.exponent: [1]
  .cleaner.iterations: [8]
sentences_cluster:
  method: cluster
  with: *sentences
  .mask.deviations: [0.5]
  .reconstruction.temperature: [3]
  noise_estimator.share: [0.15]
sentences_ssm:
  method: ssm
  with: *sentences
  .recognizer.features.normalize: [false]
