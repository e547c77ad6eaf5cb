"""Numbers from states: norms, errors, heat flows, forces, Nusselt numbers and their time means."""
