# Logistic regression against the worst weighting of the rows, on data that a hyperplane nearly separates.
data: sklearn-breast-cancer
problem: robust-logistic
held_out: 0
first_stage_samples: 569
extra_stages: 100
points: 20
metrics: [gradient_mapping, loss]
lr: [0.01, 0.1, 1.0]
tune_stages: 20
methods:
  - {optimizer: sgda, batch_size: 32, inner_steps: 180, max_lr: [1e-4, 1e-3]}
  - {optimizer: vragda, batch_size: 32, outer_steps: 3, inner_steps: 10, max_lr: [1e-4, 1e-3]}
  - {optimizer: pvrsgda, batch_size: 32, inner_steps: 64, smoothing: 1.0, max_lr: [1e-4, 1e-3]}
