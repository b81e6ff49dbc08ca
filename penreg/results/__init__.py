"""What fits return: results, paths and bootstraps, with their tables, plots and storage."""
