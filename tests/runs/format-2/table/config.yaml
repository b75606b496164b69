version: 1
env:
  id: FrozenLake-v1
  factory: null
  kwargs:
    is_slippery: true
horizon: 6
constraints:
- name: hole
  at_most: 0.05
  at_least: null
  signal: rpgpd_torch.tasks.grids:fell_in_hole
  episode_range:
  - 0.0
  - 1.0
seed: 0
device: auto
method: anchored
sampling: off_policy
episodes_per_update: 20
checkpoint_seconds: 30.0
reward_weights: null
action_grid: null
action_masks: true
num_envs: 128
simulate: false
workers: 0
engine: local
ray_address: null
step_size: null
tau: null
anchor_rate: 0.2
dual_step_size: null
multiplier_cap: null
lookahead: true
margin: 3.8
bonus_radius: null
ridge: 1.0e-06
pool_stages: auto
solver: closed_form
coreset: null
features: one_hot
pretrained: null
image_size: null
trained_layers: null
unfreeze_after: null
share_features: null
width: null
actor_width: null
critic: null
function_class: null
learning_rate: null
feature_learning_rate: null
critic_epochs: null
actor_epochs: null
minibatch_size: null
replay_size: null
replay_ratio: null
steps: null
episodes: null
updates: 8
certificate:
  episodes: 50
  confidence: 0.95
import_paths: []
