"""Watch the calls of a function, which still does its work."""


def calls_of(monkeypatch, owner, name):
    """Return a list that gets the arguments of each call."""
    calls = []
    original = getattr(owner, name)

    def call(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, call)
    return calls
