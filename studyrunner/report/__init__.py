"""Reports, figures and summaries. They read stored results and nothing else."""
