# AUC maximization as in the AL-SVRE paper: all rows at once, 600 epochs, and about 10 epochs a stage.
data: w8a
problem: auc
problem_options: {positive_share: 0.029729}
first_stage_samples: 49749
extra_stages: 1000
max_ifo: 29849400
dtype: float64
lr: [0.02, 0.05, 0.1, 0.2, 0.5]
points: 30
seeds: 3
methods:
  - {group: the paper's settings, optimizer: extragradient, inner_steps: 5, lr: [0.1, 0.2, 0.5]}
  - {group: the paper's settings, optimizer: lsvre, inner_steps: 198996}
  - {group: the paper's settings, optimizer: alsvre, outer_steps: 3, inner_steps: 24874, beta: 0.01, q: 1.0e-8}
  # p is 1/2n, as in the paper, or 2/n.
  - {group: tuned, optimizer: lsvre, inner_steps: 198996, lr: [0.02, 0.03, 0.05, 0.1], p: [auto, 4.0e-05]}
  - {group: tuned, optimizer: alsvre, outer_steps: 2, inner_steps: 49749, q: 1.0e-8, lr: [0.02, 0.03, 0.05, 0.1], beta: [0.001, 0.003]}
