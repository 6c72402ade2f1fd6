_target_: torch_robust.experiments.systems.DiscriminativeSystem
trainer: {steps: 1200, batch_size: 16, learning_rate: 0.05, checkpoint_every: 1200}
scale: null  # The Viterbi loss does as well as MMI here, in half the time.
boost: 2.0
penalty: 20.0
noise: varied
