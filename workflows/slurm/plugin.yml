# bids_sift BIDS_DIR OUT_DIR participant group --use-plugin plugin.yml
# bids_sift check PATH... --output OUT_DIR --use-plugin plugin.yml
#
# Each scan and each group step becomes a job that asks for its own memory and for --omp-nthreads processors.
# The compute nodes must see the installation, the dataset and OUT_DIR (and --work-dir, if given) at the same paths.
plugin: SLURM
plugin_args:
  # Add your site's --account and --partition. A --mem or --mem-per-cpu here replaces the estimate for every job.
  sbatch_args: --time=01:00:00
  # Set this where the site forbids any request for memory.
  no_mem: false
  # Jobs in the queue at once.
  max_jobs: 100
  # Seconds between questions to squeue. Jobs that end by themselves are noticed sooner.
  poll_seconds: 10
  # Lines that run before each job's command, such as "module load python".
  template: |
    #!/bin/bash
