# PVRSGDA on the fairness stream, which is not convex in x, at about 300 calls a stage for every method.
data: a9a
problem: fairness
stages: 4000
dtype: float64
points: 30
lr: [0.003, 0.01, 0.03, 0.1, 0.3]
patience: 1
tune_stages: 1000
methods:
  - {optimizer: sgda, inner_steps: 300, lr: [0.0003, 0.001, 0.003, 0.01]}
  - {optimizer: csvrg, inner_steps: 100}
  - {optimizer: pvrsgda, inner_steps: 100}
  - {optimizer: pvrsgda, name: PVRSGDA without smoothing, inner_steps: 100, smoothing: 0}
  - {optimizer: auto, budget: 300}
