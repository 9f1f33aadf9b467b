# A network on a GPU. This file has not been run on one; with `--device cpu` it runs anywhere.
#   cminimax fit --config configs/cuda.yaml
data: sklearn-digits
problem: network
problem_options:
  hidden: 1000
samples_per_stage: 32
held_out: 0.2
device: cuda
