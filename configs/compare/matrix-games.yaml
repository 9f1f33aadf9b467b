# A game in which the players circle each other, which is what CSVRE is for.
data: matrix-games
problem: matrix-game
problem_options: {actions: 4}
dtype: float64
metrics: [duality_gap]
lr: [1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
seeds: 2
methods:
  - {optimizer: csvrg, inner_steps: 93}
  - {optimizer: csvre, inner_steps: 93}
  - {optimizer: csvre, inner_steps: 93, eta: 1, name: CSVRE with eta 1}
  - {optimizer: csvre, inner_steps: 92, gap_epsilon: 0.01, name: CSVRE with gap_epsilon}
  - {optimizer: sgda, inner_steps: 300}
  - {optimizer: lsvre, inner_steps: 1000, calls_per_stage: 300}
  - {optimizer: extragradient, inner_steps: 1, calls_per_stage: 300, lr: [1, 0.3, 0.1, 0.03]}
