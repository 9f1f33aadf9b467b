# The continual minimization paper's five methods and budgets, each at its best constant step size.
data: german.numer_scale
problem: ridge
dtype: float64
points: 20
lr: [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2]
patience: 1
tune_stages: 300
methods:
  - {optimizer: sgda, name: SGD, inner_steps: 300}
  - {optimizer: sparsesgda, inner_steps: 480, alpha: 0.002}
  - {optimizer: csvrg, inner_steps: 100, alpha: 0.3}
  - {optimizer: svrg, inner_steps: 100}
  - {optimizer: katyusha, inner_steps: 100, mu: 0.002}
