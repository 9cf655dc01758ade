"""The help texts. They are plain strings, so that help needs no heavy import."""

OVERVIEW = """\
unfold: turn a slow sparse solver into a fast learned one.

usage: unfold COMMAND [key=value ...]

  train      train a network, then evaluate it against ISTA and FISTA
  evaluate   compare saved networks with the classical solvers
  encode     run a saved network on a file of signals
  solve      run a classical solver on a file of signals
  export     write a saved network as ONNX

examples:
  unfold train out=runs/first
  unfold encode checkpoint=runs/first input=signals.npy output=codes.npy

`unfold COMMAND --help` lists a command's keys."""

COMMANDS = {
    "train": """\
usage: unfold train [key=value ...] [-m] [--cfg]

  model=lfista          lista, lista_cp, lista_cpss, alista, step_lista, lamp, ladmm, lfista_adaptive
  model.layers=16
  target=lasso          lasso: the solver's solutions at lam=0.1; truth: the generating codes
  data.m=250 data.n=500 data.density=0.1 data.snr_db=40 data.condition=null
  data.dictionary=FILE data.signals=FILE data.codes=FILE      your own data, as FILE or FILE:KEY
  loss= penalty= operator=                                    a problem other than the Lasso
  experiment=NAME       demo, recovery, patches, image_cs, deblur, mri, mri_csc, interferometry,
                        scattering, matrix_completion
  trainer.ANY=...       any option of Lightning's Trainer, such as trainer.max_steps=500
  seed=0  out=DIR  resume=DIR
  -m                    sweep over comma-separated values
  --cfg                 print every key with its value, and stop

examples:
  unfold train data.dictionary=D.mat data.signals=b.npy lam=0.05 out=runs/mine
  unfold train model=lfista_adaptive target=truth data.snr_db=null
  unfold train -m model=lista,lfista seed=0,1 out=runs/sweep""",
    "evaluate": """\
usage: unfold evaluate checkpoint=DIR|FILE|NAME|[A,B] [key=value ...]

  data.signals=FILE data.codes=FILE   test on these instead of the run's own test split
  data.density=0.15 data.snr_db=20    or change the synthetic data
  evaluation.budget=null              the most iterations that a solver gets
  out=DIR                             where report.html and report.json go

examples:
  unfold evaluate checkpoint=runs/first data.signals=new.npy out=runs/first-on-new
  unfold evaluate 'checkpoint=[lfista,ladmm]'""",
    "encode": """\
usage: unfold encode checkpoint=DIR|FILE|NAME input=FILE output=FILE [key=value ...]

  output=FILE        .npy, .npz (sparse), .mat, .h5, .csv, .tsv, .txt; for an imaging network also .png, .tif, .jpg
  tol=null           finish each signal with FISTA until its relative duality gap is under this
  details=FILE       with tol, a table of each signal's gap, extra iterations, and 1 if it converged
  data.layout=auto   rows or columns, where the input fits both ways

examples:
  unfold encode checkpoint=runs/first input=signals.npy output=codes.npz
  unfold encode checkpoint=runs/first input=signals.csv output=codes.csv tol=1e-4""",
    "solve": """\
usage: unfold solve data.dictionary=FILE input=FILE output=FILE [key=value ...]

  lam=0.1
  solver=fista       ista, fista_restart, fista_restart_objective, fista_monotone, fista_damped
  tol=1e-6           on each signal's relative duality gap
  max_iter=10000
  loss= penalty= operator=   a problem other than the Lasso
  details=FILE       a table of each signal's gap, iterations, and 1 if it converged
  data.layout=auto   rows or columns, where the input fits both ways

examples:
  unfold solve data.dictionary=D.mat input=b.npy output=x.npy lam=0.05 solver=fista_restart
  unfold solve data.dictionary=X.csv input=labels.csv output=w.csv loss=logistic penalty=elastic_net""",
    "export": """\
usage: unfold export checkpoint=DIR|FILE|NAME output=FILE.onnx

The graph takes float32 signals `b` of any batch size, and gives codes `x`.

example:
  unfold export checkpoint=runs/first output=first.onnx""",
}
