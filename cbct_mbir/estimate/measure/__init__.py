"""The one measure of every estimate: how well a volume explains the frames once it is applied."""
