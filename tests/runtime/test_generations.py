"""The table that forgets."""

from now.runtime.generations import Generations


def test_an_entry_lasts_until_the_second_ageing_after_it_was_last_set():
    table = Generations()
    table["once"] = table["twice"] = table["popped"] = 1
    table.age()
    table["twice"] = 2
    assert (table.get("once"), table.get("twice"), table.pop("popped")) == (1, 2, 1)
    assert "popped" not in table
    table.age()
    assert (table.get("once"), table.pop("twice"), table.get("twice")) == (None, 2, None)
