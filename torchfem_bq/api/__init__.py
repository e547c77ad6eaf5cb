"""The public interface: the released names, as thin wrappers around the layers beneath."""
