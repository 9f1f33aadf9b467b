# The wireless game as in the AL-SVRE paper: all rows at once, 600 epochs, and about 10 epochs a stage.
data: wireless-1000
problem: wireless
first_stage_samples: 1000
extra_stages: 1000
max_ifo: 600000
dtype: float64
lr: [0.01, 0.1, 1.0]
patience: 1
points: 30
methods:
  - {optimizer: extragradient, inner_steps: 5, group: the paper's steps}
  - {optimizer: lsvre, inner_steps: 2500, p: 0.002, group: the paper's steps}
  - {optimizer: alsvre, outer_steps: 2, inner_steps: 500, p: 0.002, beta: 2.5e-10, q: 1.0e-06, group: the paper's steps}
  - {optimizer: extragradient, inner_steps: 5, lr: [3000, 10000, 30000, 100000, 300000, 1000000], group: other steps}
  - {optimizer: lsvre, inner_steps: 2500, p: 0.002, lr: [30, 100, 300, 1000, 3000, 10000], group: other steps}
  - {optimizer: alsvre, outer_steps: 2, inner_steps: 500, p: 0.002, beta: 2.5e-10, q: 1.0e-06, lr: [30, 100, 300, 1000, 3000, 10000], group: other steps}
  - {optimizer: alsvre, name: ALSVRE untuned, outer_steps: 2, inner_steps: 1000, lr: auto, group: other steps}
