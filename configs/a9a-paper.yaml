# The paper's own run: the first 13,000 rows of a9a, one a stage, and 156 million gradient calls.
#   cminimax fit --config configs/a9a-paper.yaml
data: a9a
stages: 13000
problem: robust-regression
optimizer: csvrg
alpha: 0.1
inner_steps: 4000
lr: 1.0e-4
engine: native
