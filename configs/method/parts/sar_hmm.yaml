_target_: torch_robust.switching.SARHMM
states: 32
order: 10
segment: 80
skips: 3
