# Oracle: SAR-HMMs trained in the noise and SNR of the test.
# family: switching
defaults:
  - parts/sar_hmm@sar_hmm_matched.model
  - _self_
sar_hmm_matched:
  _target_: torch_robust.experiments.systems.WaveformSystem
  matched: true
