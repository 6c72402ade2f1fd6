_target_: torch_robust.AlgonquinLayer
speech: {_target_: torch_robust.GaussianMixture, components: "${prior.components}"}
likelihood: {_target_: torch_robust.InteractionLikelihood, error_variance: 0.05, phase_variance: 0.0, exponent: 0.75}
iterations: 2
temperature: 2.0
damping: 0.0
shortlist: null
