def pytest_collection_modifyitems(items):
    """The members of `guest_resting.py` stay stopped while all the other tests run."""
    places = {"test_xfs_and_btrfs_members_stop": -1, "test_they_stay_stopped_for_five_minutes": 1}
    items.sort(key=lambda item: places.get(item.name, 0))
