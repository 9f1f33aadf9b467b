# A transmitter against a jammer on 500 synthetic channels, all known from the start.
#   cminimax fit --config configs/wireless.yaml
data: wireless-500
problem: wireless
first_stage_samples: 500
extra_stages: 20
optimizer: alsvre
inner_steps: 500
lr: 100
dtype: float64
