# Name a digit or hand it to a person, with at most 5% of the answers wrong. Needs the extra `digits`.
# All of a pretrained vision model is fine-tuned. The certificate is of images that it was not trained on.
rows:
  source: "rpgpd_torch.tasks.digits:table"
  observation: image
  actions: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, defer]
  reward: "rpgpd_torch.tasks.digits:is_right"
constraints:
  - name: wrong
    at_most: 0.05
    signal: "rpgpd_torch.tasks.digits:is_wrong"
    per: "rpgpd_torch.tasks.digits:is_answer"
    episode_range: [0, 1]
pretrained: facebook/dinov2-small
image_size: 42
trained_layers: all
