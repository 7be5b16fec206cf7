import pytest
from hypothesis import given, strategies

from gearfs.disks.power.sense import Registers, Sense, decode_sense

ATA_DESCRIPTOR = "09 0c 00 00 00 ff 00 00 00 00 00 00 40 50"


def decode(text: str) -> Sense | None:
    return decode_sense(bytes.fromhex(text))


def test_descriptor_sense_yields_the_ata_registers():
    sense = decode("72 01 00 1d 00 00 00 0e" + ATA_DESCRIPTOR)
    assert sense == Sense(1, 0x00, 0x1D, Registers(status=0x50, error=0, count=0xFF))
    assert not sense.registers.failed


def test_the_ata_descriptor_is_found_behind_another():
    assert decode("72 01 00 1d 00 00 00 12 03 02 00 07" + ATA_DESCRIPTOR).registers.count == 0xFF


@pytest.mark.parametrize("first_byte", ["70", "f0"])
def test_fixed_sense_yields_the_ata_registers_with_or_without_its_valid_bit(first_byte):
    sense = decode(first_byte + "00 01 00 50 40 80 0a 00 00 00 00 00 1d 00 00 00 00")
    assert sense == Sense(1, 0x00, 0x1D, Registers(status=0x50, error=0, count=0x80))


@pytest.mark.parametrize("text", ["", "72", "00" * 32, "7f 01 00 1d"])
def test_an_empty_or_foreign_reply_is_unknown(text):
    assert decode(text) is None


@pytest.mark.parametrize(
    "text",
    [
        "72 01 00 1d 00 00 00 00",
        "72 01 00 1d 00 00 00 00" + ATA_DESCRIPTOR,
        "72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00",
        "70 00 01 00 00 00 00 0a 00 00 00 00 00 1d",
    ],
    ids=["no descriptor", "beyond the stated length", "cut short", "never filled in"],
)
def test_absent_registers_are_not_read_as_standby(text):
    assert decode(text) == Sense(1, 0x00, 0x1D, None)


def test_an_aborted_ata_command_shows_its_error():
    sense = decode("72 0b 00 00 00 00 00 0e 09 0c 00 04 00 00 00 00 00 00 00 00 40 51")
    assert (sense.key, sense.registers.error, sense.registers.failed) == (0x0B, 0x04, True)


def test_the_block_address_of_a_medium_error_is_not_taken_for_registers():
    sense = decode("f0 00 03 00 50 40 00 0a 00 00 00 00 11 00 00 00 00 00")
    assert sense.registers is None
    assert str(sense) == "medium error, sense 03/11/00"


@given(strategies.sampled_from([0x70, 0x71, 0x72, 0x73]), strategies.binary(min_size=3))
def test_any_bytes_in_a_known_format_decode(code, rest):
    assert 0 <= decode_sense(bytes([code]) + rest).key <= 0x0F
