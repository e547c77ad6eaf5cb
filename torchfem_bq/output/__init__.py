"""Files and pictures: VTU, the run folder, PyVista scenes and charts."""
