# For --use-plugin: every step of every run becomes a SLURM job. See docs/clusters.md.
# Give --omp-nthreads the same number as --cpus-per-task.
plugin: SLURM
plugin_args:
  sbatch_args: --cpus-per-task=1 --mem=8G --time=02:00:00
  max_jobs: 8
