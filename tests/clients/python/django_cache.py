"""Counts in Django's cache, and checks at every step that a value cached at the start is still there."""

from django.conf import settings
from django.core.cache import cache
from steps import KEY, URL, serve

PROFILE = {"name": "Zoë", "roles": ["editor", "admin"]}

settings.configure(CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL}})
cache.set("profile", PROFILE, timeout=3600)
cache.set(KEY, 0, timeout=None)


def step(_: int) -> int:
    assert cache.get("profile") == PROFILE
    assert not cache.add("profile", "another")
    return cache.incr(KEY)


serve(step)
