# ContinualNewton beside CSVRG and AutoSaddle, by time and by gradient calls, on logistic regression for Adult.
#   cminimax compare --config configs/compare/newton.yaml
data: adult
problem: classification
stages: 13000
dtype: float64
metrics: [gradient_mapping, loss]
lr: [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
patience: 1
tune_stages: 2000
methods:
  - newton
  - auto
  - {optimizer: csvrg, inner_steps: 93}
