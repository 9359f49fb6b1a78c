"""NOW-Agree (Algorithm 12): the whole network decides one value for a name.

In the paper one cluster agrees among its members, and broadcasts the result. Here, in order:

    app         each caller proposes its value to the members of its cluster
    proposals   they find a value that an honest member proposed, and send it to the arbiter
    names       the arbiter logs the first proposal for each name, and broadcasts the decision

`claim` is the same, but one member's proposal is enough. The items are in `records`.

Departures from the paper:
- If several clusters start an agreement, the paper has the lowest tag win. Without rounds a node
  cannot know that no lower tag is on its way, so one cluster, the arbiter, decides all names.
- The paper agrees on a bit. Here a value may be bytes too, and then the decision is None if honest
  members' proposals differ.
"""
