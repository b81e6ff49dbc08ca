"""The simulation tables of the five papers, through the public interface: one module a paper."""
