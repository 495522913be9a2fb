# Several workers on this machine, as without a plugin file. --nprocs and --mem-gb win over these values.
# bids_sift's own pool stands in for MultiProc, which would wait for ever for a killed worker.
plugin: MultiProc
plugin_args:
  n_procs: 2
  memory_gb: 4
