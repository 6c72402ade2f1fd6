# @package _global_
# The findings of Raj, Seltzer and Stern (2004).
defaults:
  - override /data: digits
  - override /method:
      - none
      - cmn
      - algonquin
      - marginal_oracle
      - imputed_oracle
      - cluster_log_mel_oracle
      - correlation_log_mel_oracle
      - cluster_oracle
      - correlation_oracle
      - states_oracle
      - marginal
      - imputed
      - cluster_log_mel
      - correlation_log_mel
      - cluster
      - correlation
      - states
      - cluster_classifier
      - cluster_posterior
      - cluster_soft
name: digits_missing
sets: [white, music, A]
snrs: [20, 15, 10, 5, 0]
summary_only: true
data: {tuning_repeats: 1}
comparisons:
  - [marginal_oracle, imputed_oracle]
  - [marginal_oracle, cluster_log_mel_oracle]
  - [marginal, cluster_log_mel]
  - [cluster_oracle, marginal_oracle]
  - [cluster, marginal]
  - [cluster_oracle, correlation_oracle]
  - [cluster, correlation]
  - [cluster, cmn]
  - [cluster_posterior, cmn]
  - [cluster_soft, cmn]
