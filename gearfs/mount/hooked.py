"""Serves the requests that the hook takes: those that pyfuse3 lacks, or whose flags it hides.

Each is unpacked, given to `Handlers`, and its answer packed. To pass on one more, add its opcode to
`wire.py` and a method of that name here.
"""

import errno
import functools
import logging
import operator
import os
import struct
from collections.abc import Awaitable, Callable

from pyfuse3 import EntryAttributes, FileInfo, FUSEError

from gearfs.errors import fail
from gearfs.files import flags
from gearfs.mount import _hook, wire
from gearfs.mount.handlers import Handlers
from gearfs.mount.replies import errno_of
from gearfs.mount.wire import Caller, Offer, Opcode

log = logging.getLogger(__name__)

# Not AUTO_INVAL_DATA: every change passes through the kernel, and that flag would have it drop a
# file's pages after each write. Nor ATOMIC_O_TRUNC, under which the kernel lets a file be appended
# to while it is truncated. HANDLE_KILLPRIV_V2 lets it remember that a file has no capabilities,
# where it would ask before each write.
_WANTED = functools.reduce(operator.or_, Offer)
# Reads through the page cache share these slots, and one that waits for a spin-up keeps its own.
_BACKGROUND_REQUESTS = 1024

# An ioctl is known by its type and number here, since its size depends on the caller's word size.
_GET_FLAGS, _SET_FLAGS, _GET_XFLAGS, _SET_XFLAGS = 0x6601, 0x6602, 0x581F, 0x5820
_XFLAGS = {flags.IMMUTABLE: 0x8, flags.APPEND_ONLY: 0x10, flags.NO_ATIME: 0x40, flags.NO_DUMP: 0x80}
_FLAGS = struct.Struct("=I")


def _caller(request: bytes, umask: int = 0) -> Caller:
    uid, gid, pid = wire.CALLER.unpack_from(request)
    return Caller(uid, gid, pid, umask)


def _opened(info: FileInfo, open_flags: int) -> bytes:
    # A close can have a lost store to report only if the file could be mapped for writing.
    flush = wire.NO_FLUSH * (open_flags & os.O_ACCMODE != os.O_RDWR)
    return wire.OPEN_OUT.pack(info.fh, wire.KEEP_CACHE * info.keep_cache | flush)


def _created(made: tuple[FileInfo, EntryAttributes], open_flags: int) -> bytes:
    return wire.entry_reply(made[1]) + _opened(made[0], open_flags)


class Hooked:
    def __init__(self, handlers: Handlers, on_destroy: Callable[[], None]) -> None:
        self._handlers = handlers
        self._on_destroy = on_destroy
        special = Opcode.INIT, Opcode.WRITE, Opcode.DESTROY
        self._methods: dict[int, Callable[[int, bytes], Awaitable[bytes]]] = {
            int(code): getattr(self, f"_{code.name.lower()}")
            for code in Opcode
            if code not in special
        }
        _hook.choose(sum(1 << code for code in Opcode))

    def close(self) -> None:
        _hook.choose(0)

    def init(self) -> bool:
        """Answers INIT before libfuse can, whose answer the kernel then passes over.

        Returns False if the hook has not seen it, as when pyfuse3 was imported first.
        """
        if (taken := _hook.take()) is None:
            return False
        unique = wire.HEADER.unpack_from(taken[0])[1]
        _hook.reply(unique, 0, wire.init_reply(taken[0], _WANTED, _BACKGROUND_REQUESTS))
        return True

    async def serve(self) -> None:
        taken = _hook.take()
        assert taken is not None
        request, payload = taken
        opcode, unique, number = wire.HEADER.unpack_from(request)
        code, body = 0, b""
        try:
            if method := self._methods.get(opcode):
                body = await method(number, request)
            elif opcode == Opcode.DESTROY:
                return self._on_destroy()
            else:
                handle, offset, write_flags = wire.WRITE_IN.unpack_from(request)
                is_mapped = write_flags & wire.WRITE_CACHE
                write = self._handlers.write_mapped if is_mapped else self._handlers.write
                body = wire.WRITE_OUT.pack(await write(handle, offset, payload))
        except FUSEError as error:
            code = error.errno
        except Exception as error:
            code = errno_of(error, self._handlers.pool)
        try:
            return _hook.reply(unique, code, body)
        except OSError as error:
            return log.error("the kernel refused the answer to request %d: %s", opcode, error)

    async def _open(self, number: int, request: bytes) -> bytes:
        (open_flags,) = wire.OPEN_IN.unpack_from(request)
        return _opened(await self._handlers.open(number, open_flags, _caller(request)), open_flags)

    async def _opendir(self, number: int, request: bytes) -> bytes:
        handle, listings = self._handlers.listings.open(number), self._handlers.listings
        if not self._handlers.keeps_caches or listings.is_being_cut_short(number):
            return wire.OPEN_OUT.pack(handle, 0)
        keep = wire.KEEP_CACHE * listings.cache_is_sound(number)
        return wire.OPEN_OUT.pack(handle, wire.CACHE_DIR | keep)

    async def _create(self, parent: int, request: bytes) -> bytes:
        open_flags, mode, umask = wire.CREATE_IN.unpack_from(request)
        name, caller = request[wire.CREATE_IN.size :].partition(b"\0")[0], _caller(request, umask)
        made = await self._handlers.create(parent, name, mode, open_flags, caller)
        return _created(made, open_flags)

    async def _tmpfile(self, parent: int, request: bytes) -> bytes:
        open_flags, mode, umask = wire.CREATE_IN.unpack_from(request)
        made = await self._handlers.tmpfile(parent, mode, open_flags, _caller(request, umask))
        return _created(made, open_flags)

    async def _fallocate(self, number: int, request: bytes) -> bytes:
        offset, length, mode = wire.FALLOCATE_IN.unpack_from(request)
        await self._handlers.fallocate(number, mode, offset, offset + length, _caller(request).pid)
        return b""

    async def _lseek(self, number: int, request: bytes) -> bytes:
        offset, whence = wire.LSEEK_IN.unpack_from(request)
        return wire.LSEEK_OUT.pack(await self._handlers.lseek(number, offset, whence))

    async def _syncfs(self, number: int, request: bytes) -> bytes:
        await self._handlers.syncfs(_caller(request))
        return b""

    async def _statx(self, number: int, request: bytes) -> bytes:
        entry = await self._handlers.getattr(number, _caller(request))
        return wire.statx_reply(entry, self._handlers.pool.files.inodes.get(number).birth_ns)

    async def _ioctl(self, number: int, request: bytes) -> bytes:
        command, out_size = wire.IOCTL_IN.unpack_from(request)
        command, argument = command & 0xFFFF, request[wire.IOCTL_IN.size :]
        if command in (_GET_FLAGS, _GET_XFLAGS) and out_size >= _FLAGS.size:
            value = self._handlers.pool.files.inodes.get(number).flags
            if command == _GET_XFLAGS:
                value = sum(xflag for flag, xflag in _XFLAGS.items() if value & flag)
            return wire.IOCTL_DONE + _FLAGS.pack(value).ljust(out_size, b"\0")
        if command not in (_SET_FLAGS, _SET_XFLAGS) or len(argument) < _FLAGS.size:
            raise fail(errno.ENOTTY)
        (value,) = _FLAGS.unpack_from(argument)
        if command == _SET_XFLAGS:
            if value & ~sum(_XFLAGS.values()) or any(argument[_FLAGS.size :]):
                raise fail(errno.EOPNOTSUPP)
            value = sum(flag for flag, xflag in _XFLAGS.items() if value & xflag)
        await self._handlers.set_flags(number, value, _caller(request))
        return wire.IOCTL_DONE
