# Open a combination lock of depth 15. Try critic=mlp for StableBonus, and bonus_radius=0 for no bonus.
env: {factory: "rpgpd_torch.tasks.lock:CombinationLock", kwargs: {depth: 15, code: 0}}
horizon: 15
constraints:
  - {name: force, at_most: 10, episode_range: [0, 15]}
steps: 300_000
