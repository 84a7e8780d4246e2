"""A program written against a release keeps working: lines may join `interface.txt`, and none may leave."""

from pathlib import Path

from tests.released.interface import lines

PROMISED = set(Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines())


def test_every_promised_name_parameter_and_flag_stands():
    assert sorted(PROMISED - lines()) == []


def test_nothing_is_public_by_accident():
    assert sorted(lines() - PROMISED) == [], "Make these private, or promise them in interface.txt."
