"""`now demo`: a network in several processes that founds itself, grows and shrinks."""
