"""Streams that resume: a node numbers all that it delivers, and keeps it for `retention`.

    app       gives each message, event and gap the next *position*, and stores it
    journal   what is kept, and how a reader goes through it from a cursor
    rows      their stored form

A cursor is the journal's name and a position. An entry is stored in the commit that delivers it,
so a cursor that a program has seen is good after any crash. Nothing here sends a message.
"""
