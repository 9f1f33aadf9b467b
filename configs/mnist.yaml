# The continual minimization paper's network and settings, with 100 hidden units in place of 1,000.
#   cminimax fit --config configs/mnist.yaml
data: mnist
stages: 3000
problem: network
problem_options:
  hidden: 100
optimizer: csvrg
alpha: 0.01
inner_steps: 600
lr: 1.0e-3
