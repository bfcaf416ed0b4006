"""The problems that come with hdsa-tape, one a module, on its public interface alone."""
