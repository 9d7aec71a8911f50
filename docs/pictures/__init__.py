"""The pictures that no page draws for itself.

Module NAME makes docs/images/NAME.png. Its ``draw(data)`` is given the folder of outside data, runs in an
empty folder, and returns a Figure, an Axes or the Path of an image.
"""
