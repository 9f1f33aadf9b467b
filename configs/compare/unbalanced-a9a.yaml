# AUC maximization as in the AL-SVRE paper: all rows at once, 600 epochs, and about 10 epochs a stage.
# The share of positives is left to be learned: a rounded one leaves a9a a slope with no bottom.
data: a9a
problem: auc
first_stage_samples: 32561
extra_stages: 1000
max_ifo: 19536600
dtype: float64
lr: [0.02, 0.05, 0.1, 0.2, 0.5]
points: 30
seeds: 3
methods:
  - {group: the paper's settings, optimizer: extragradient, inner_steps: 5, lr: [0.1, 0.2, 0.5]}
  - {group: the paper's settings, optimizer: lsvre, inner_steps: 130244}
  - {group: the paper's settings, optimizer: alsvre, outer_steps: 3, inner_steps: 9768, beta: 0.01, q: 1.0e-8}
  # p is 1/2n, as in the paper, or 2/n.
  - {group: tuned, optimizer: lsvre, inner_steps: 130244, lr: [0.02, 0.03, 0.05, 0.1], p: [auto, 6.1e-05]}
  - {group: tuned, optimizer: alsvre, outer_steps: 2, inner_steps: 32561, q: 1.0e-8, lr: [0.02, 0.03, 0.05, 0.1], beta: [0.001, 0.003]}
