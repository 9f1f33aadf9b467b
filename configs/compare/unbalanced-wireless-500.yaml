# The wireless game as in the AL-SVRE paper: all rows at once, 600 epochs, and about 10 epochs a stage.
data: wireless-500
problem: wireless
first_stage_samples: 500
extra_stages: 1000
max_ifo: 300000
dtype: float64
lr: [0.01, 0.1, 1.0]
patience: 1
points: 30
methods:
  - {optimizer: extragradient, inner_steps: 5, group: the paper's steps}
  - {optimizer: lsvre, inner_steps: 1250, p: 0.004, group: the paper's steps}
  - {optimizer: alsvre, outer_steps: 2, inner_steps: 500, p: 0.004, beta: 5.0e-10, q: 4.0e-06, group: the paper's steps}
  - {optimizer: extragradient, inner_steps: 5, lr: [3000, 10000, 30000, 100000, 300000, 1000000], group: other steps}
  - {optimizer: lsvre, inner_steps: 1250, p: 0.004, lr: [30, 100, 300, 1000, 3000, 10000], group: other steps}
  - {optimizer: alsvre, outer_steps: 2, inner_steps: 500, p: 0.004, beta: 5.0e-10, q: 4.0e-06, lr: [30, 100, 300, 1000, 3000, 10000], group: other steps}
  - {optimizer: alsvre, name: ALSVRE untuned, outer_steps: 2, inner_steps: 500, lr: auto, group: other steps}
