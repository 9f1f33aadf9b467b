data: a9a
problem: robust-regression
samples_per_stage: 10
stages: 1300
dtype: float64
methods: methods/ten-rows.yaml
lr: [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
patience: 1
tune_stages: 100
