"""The commands of `hdsa-tape`, one a module. They import what is slow only as they run."""
