"""The catalogue: one problem a file, written with the public interface alone."""
