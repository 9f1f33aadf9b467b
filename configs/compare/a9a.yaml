data: a9a
problem: robust-regression
stages: 13000
dtype: float64
methods: methods/one-row.yaml
lr: [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
patience: 1
tune_stages: 400
