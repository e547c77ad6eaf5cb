"""The physics: the fluid, boundary conditions, weak forms and stabilisation."""
