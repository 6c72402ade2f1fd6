_target_: torch_robust.switching.SARHMM
states: 10
order: 10
segment: 140
skips: 2
