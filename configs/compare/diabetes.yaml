data: diabetes
problem: robust-regression
dtype: float64
methods: methods/one-row.yaml
# Unscaled features need less than the paper's grid.
lr: [1e-8, 3e-8, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
patience: 1
tune_stages: 200
