steps: 600
batch_size: 16         # utterances, over all processes together
learning_rate: 0.005   # the peak: a short warm-up, then a straight line to zero
decay_steps: null      # or hold the peak, and fall over this many last steps; such a run can be extended
weight_decay: 0.05     # on hidden weight matrices
optimizer: muon        # for those matrices, or adamw; everything else uses AdamW
clip_norm: 5.0
autocast: {cpu: false, gpu: true}  # bfloat16, on a device that has it
checkpoint_every: 300  # steps between dev scores and checkpoints
