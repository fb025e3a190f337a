"""The description of a plant: its equations, noises, prior and bounds."""
