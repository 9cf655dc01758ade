# @package _global_
# Point emitters on a grid four times finer than the camera's.
defaults:
  - override /model: auto
  - override /data: emitters

evaluation:
  budget: 500
