# Name a digit or hand it to a person, with a pretrained vision model. Needs the extra `digits`.
# The last block is fine-tuned after a frozen warm-up. Judge the result on images that training never saw:
#   rpgpd evaluate RUN env.kwargs.split=held_out
env: {factory: "rpgpd_torch.tasks.digits:Digits", kwargs: {split: train}}
horizon: 1
constraints:
  - {name: error, at_most: 0.05, episode_range: [0, 1]}
  - {name: hand_off, at_most: 0.1, episode_range: [0, 1]}
steps: 20_000
pretrained: facebook/dinov2-small
image_size: 28
trained_layers: 1
unfreeze_after: 5_000
