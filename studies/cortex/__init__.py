"""The batch reactor's MHE on an emulated microcontroller."""
