"""The demos. They use the public interface and nothing else."""
