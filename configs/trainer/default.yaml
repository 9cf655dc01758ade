# Any other argument of lightning.Trainer can be given too.
max_steps: 800
accelerator: cpu # the fused kernels make it the fastest for small problems
devices: 1
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
