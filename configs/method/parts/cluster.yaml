_target_: torch_robust.missing.ClusterReconstruction
clusters: 128
shortlist: 2
temperature: 4.0
