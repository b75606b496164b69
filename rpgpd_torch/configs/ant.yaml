# Crawl forward, with at most 25 steps above a speed limit. Needs the extra `mujoco`.
# The task is SafetyAntVelocity-v1 of Safety-Gymnasium (Ji et al., 2023).
env: {factory: "rpgpd_torch.tasks.velocity:robot", kwargs: {name: Ant}}
horizon: 1000
constraints:
  - {name: speeding, at_most: 25, signal: "rpgpd_torch.tasks.velocity:ant", episode_range: [0, 1000]}
steps: 1_000_000
