version: 1
env:
  id: null
  factory: rpgpd_torch.tasks.lock:CombinationLock
  kwargs:
    depth: 2
    code: 0
horizon: 2
constraints:
- name: force
  at_most: 0.2
  at_least: null
  signal: null
  episode_range:
  - 0.0
  - 15.0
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
lookahead: null
margin: 5.0
bonus_radius: null
ridge: 1.0
pool_stages: null
solver: null
coreset: null
features: mlp
pretrained: null
image_size: null
trained_layers: null
unfreeze_after: null
share_features: false
width: 8
actor_width: 8
critic: linear
function_class: null
learning_rate: 0.002
feature_learning_rate: 0.002
critic_epochs: 5.0
actor_epochs: 3.0
minibatch_size: 512
replay_size: 100000
replay_ratio: 1.0
steps: null
episodes: null
updates: 8
certificate:
  episodes: 50
  confidence: 0.95
import_paths: []
