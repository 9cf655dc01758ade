"""The help texts. They are plain strings, so that help needs no heavy import."""

OVERVIEW = """\
unfold: turn a slow sparse solver into a fast learned one.

usage: unfold COMMAND [key=value ...]

  solve        solve a file of signals exactly
  encode       run a shipped or trained network on a file of signals
  reconstruct  restore an image, or make one from an MRI scan or an interferometer
  learn        learn a dictionary from signals or images
  train        train a network, then evaluate it against the solvers
  evaluate     compare saved networks with the solvers
  export       write a saved network as ONNX

examples:
  unfold solve data.dictionary=D.npy input=signals.npy output=codes.npy lam=0.1
  unfold reconstruct task=denoise input=noisy.png output=clean.png

`unfold COMMAND --help` lists a command's keys."""

COMMANDS = {
    "train": """\
usage: unfold train [key=value ...] [-m] [--cfg]

  model=lfista          auto picks a network that learns the prior, and trains it for five minutes. Or by name:
                        posterior, variances, learned_prox, ista_net, fista_net, lista, lista_cp, lista_cpss,
                        alista, step_lista, lamp, ladmm, lfista_adaptive, hyperlista, na_alista, glista,
                        any_lasso, any_recovery, conv_lfista, blind_denoiser
  model.layers=16
  target=solution       the solutions at lam=0.1, or at a range such as lam=[0.01,0.3]; truth: the generating codes
  data.m=250 data.n=500 data.density=0.1 data.snr_db=40 data.condition=null
  data.dictionary=FILE data.signals=FILE data.codes=FILE      your own data, as FILE or FILE:KEY
  data.dictionary=learned                                     learn data.n atoms from the signals first
  checkpoint=DIR|FILE|NAME                                    fine-tune this network
  loss= penalty= operator=                                    a problem other than the Lasso
  experiment=NAME       directions, snapshots, spikes, thin_beds, marmousi2, emitters, ct,
                        demo, recovery, patches, image_cs, deblur, mri, mri_csc, interferometry,
                        scattering, matrix_completion, any_lasso, any_recovery, scans,
                        image_prior, image_schedules, image_refinement, image_retuning
  trainer.ANY=...       any option of Lightning's Trainer, such as trainer.max_time=00:00:05:00
  prox= criterion= optimizer= callbacks= logger=              your own objects, each a YAML with a _target_
  seed=0  out=DIR  resume=DIR
  -m                    sweep over comma-separated values
  --config-dir DIR      your own YAMLs, such as DIR/operator/NAME.yaml and DIR/experiment/NAME.yaml
  --cfg                 print every key with its value, and stop

examples:
  unfold train experiment=spikes out=runs/spikes
  unfold train --config-dir conf operator=mine model=auto data.codes=x.npy data.snr_db=20
  unfold train data.dictionary=D.mat data.signals=b.npy lam=0.05 out=runs/mine
  unfold train model=lfista_adaptive target=truth data.snr_db=null
  unfold train -m model=lista,lfista seed=0,1 out=runs/sweep""",
    "evaluate": """\
usage: unfold evaluate checkpoint=DIR|FILE|NAME|[A,B] [key=value ...]

  data.signals=FILE data.codes=FILE   test on these instead of the run's own test split
  data.density=0.15 data.snr_db=20    or change the synthetic data
  evaluation.budget=null              the most iterations that a solver gets
  out=DIR                             where report.html and report.json go
  --config-dir DIR operator=NAME ...  your own code, by the words that train took it by

examples:
  unfold evaluate checkpoint=runs/first data.signals=new.npy out=runs/first-on-new
  unfold evaluate 'checkpoint=[lfista,ladmm]'""",
    "encode": """\
usage: unfold encode checkpoint=DIR|FILE|NAME input=FILE output=FILE [key=value ...]

  output=FILE        .npy, .npz (sparse), .mat, .h5, .csv, .tsv, .txt; for an imaging network also .png, .tif, .jpg
  data.dictionary=FILE lam=0.1 penalty.nonnegative=false   the problem, for any_lasso and any_recovery
  tol=null           finish each signal until its relative duality gap is under this
  details=FILE       with tol, a table of each signal's gap, extra iterations, and 1 if it converged
  data.layout=auto   rows or columns, where the input fits both ways
  skip_nan=false     give NaN codes for signals that hold NaN
  --config-dir DIR operator=NAME ...   your own code, by the words that train took it by

examples:
  unfold encode checkpoint=any_recovery data.dictionary=D.mat input=signals.npy output=codes.npz
  unfold encode checkpoint=runs/first input=signals.csv output=codes.csv tol=1e-4""",
    "solve": """\
usage: unfold solve data.dictionary=FILE input=FILE output=FILE [key=value ...]

  lam=0.1
  solver=null        the fastest route; or active_set, ista, fista, fista_restart,
                     fista_restart_objective, fista_monotone, fista_damped
  tol=1e-6           on each signal's relative duality gap
  max_iter=null      with no solver named, giving it asks for FISTA
  loss= penalty= operator=   a problem other than the Lasso
  details=FILE       a table of each signal's gap, iterations, and 1 if it converged
  data.layout=auto   rows or columns, where the input fits both ways
  skip_nan=false     give NaN codes for signals that hold NaN

examples:
  unfold solve data.dictionary=D.mat input=b.npy output=x.npy lam=0.05 penalty.nonnegative=true
  unfold solve data.dictionary=X.csv input=labels.csv output=w.csv loss=logistic penalty=elastic_net""",
    "learn": """\
usage: unfold learn input=FILE|FOLDER output=FILE [key=value ...]

  input=FILE|FOLDER   signals, or images, whose patches of size=8 lose their means and get a length of 1
  atoms=256
  lam=0.15            or nonzeros=5, the mean number of them in a code
  nonnegative_codes=false nonnegative_atoms=false
  start=FILE          a dictionary to begin with
  picture=FILE.png    the atoms; by default beside the output
  batch_size=512 max_steps=2000 seed=0 data.layout=auto

It stops by itself. Ctrl-C writes the best dictionary so far.

examples:
  unfold learn input=photos output=D.npy
  unfold learn input=spectra.csv output=D.npy atoms=12 nonzeros=3 nonnegative_codes=true nonnegative_atoms=true""",
    "reconstruct": """\
usage: unfold reconstruct task=TASK input=FILE output=FILE [key=value ...]

  task=denoise
  task=deblur kernel=FILE
  task=inpaint mask=FILE               1 or white at the known pixels
  task=image_cs matrix=FILE            the input is (block rows, block columns, m)
  task=operator operator=NAME ...      any operator on images
    noise=null       null finds its kind and level; or that of white noise, in the file's own levels
                     (under 1: as a share of a picture's white)
    checkpoint=null  a prior of your own
    device=cpu       such as cuda or mps; also for task=mri
  task=mri                             raw k-space: .cfl, fastMRI's .h5, .mat, .npy; also writes .cfl and NIfTI
    mask= coils= coil_axis= centred= noise=   each is found from the scan unless given
    real=false method=prior|wavelet lam=null residual=FILE
    keep_samples=true                  false also denoises what was measured
  task=interferometry                  the EHT's CSV form; also writes FITS
    field=144 flux=0.6                 in µas and Jy
    size=48 loose=[LM] starts=8 seed=0

examples:
  unfold reconstruct task=deblur input=shaken.png kernel=kernel.npy output=sharp.png
  unfold reconstruct task=mri input=scan.h5 output=scan.nii.gz""",
    "export": """\
usage: unfold export checkpoint=DIR|FILE|NAME output=FILE.onnx

The graph takes float32 signals `b` of any batch size, and gives codes `x`.
For any_lasso and any_recovery, add data.dictionary=FILE, and lam= or penalty.nonnegative= as for encode.

example:
  unfold export checkpoint=runs/first output=first.onnx""",
}
