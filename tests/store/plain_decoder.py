"""A slow decoder that follows docs/codec.md sentence by sentence, and shares no code with c3store."""

import struct

import numpy as np

TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


def wrap(number):
    return (number + 2**63) % 2**64 - 2**63


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 * (crc & 1))
    return crc ^ 0xFFFFFFFF


def ring_pixel(position, nside):
    x, ring = divmod(position, 2 ** (4 * nside).bit_length())
    m = min(ring, nside, 4 * nside - ring)
    first = 12 * nside**2 - 2 * m * (m + 1) if ring > 3 * nside else 2 * m * (2 * ring - m - 1)
    return first + (x - (2 * (x // (2 * nside)) + 1) * (nside - m)) // 2


class Body:
    """Reads a body, and notes in ``used`` which parts of the format it met."""

    def __init__(self, data, used):
        self.data, self.at, self.used = data, 0, used

    def take(self, size):
        self.at += size
        assert self.at <= len(self.data)
        return self.data[self.at - size : self.at]

    def unsigned(self):
        (byte,) = self.take(1)
        return byte if byte < 128 else byte - 128 + 128 * self.unsigned()

    def signed(self):
        number = self.unsigned()
        return -(number + 1) // 2 if number % 2 else number // 2

    def bits(self, size):
        return "".join(f"{byte:08b}"[::-1] for byte in self.take(size))

    def huffman(self, count):
        alphabet = self.unsigned()
        lengths = [n for byte in self.take((alphabet + 1) // 2) for n in (byte % 16, byte // 16)][:alphabet]
        ranked = sorted((length, symbol) for symbol, length in enumerate(lengths) if length)
        if len(ranked) == 1:
            self.used.add("one symbol")
            return [ranked[0][1]] * count
        codes, code, last = {}, 0, 0
        for length, symbol in ranked:
            code <<= length - last
            codes[f"{code:0{length}b}"] = symbol
            code, last = code + 1, length
        share = 4 * (count // 16)
        symbols = []
        for wanted in (share, 2 * share, 3 * share, count):
            word = ""
            for bit in self.bits(self.unsigned()):
                word += bit
                if word in codes and len(symbols) < wanted:
                    symbols.append(codes[word])
                    word = ""
            assert len(symbols) == wanted and len(word) < 8
        return symbols

    def symbols(self, count):
        depth = self.unsigned()
        self.used.add(f"depth {depth}")
        symbols = self.huffman(-(-count // 2**depth))
        for level in reversed(range(depth)):
            table = [self.take(2) for _ in range(self.unsigned())]
            escapes = [self.take(2) for _ in range(self.unsigned())]
            self.used.update(["escaped pair"] if escapes else [])
            pairs = [table[symbol] if symbol < len(table) else escapes.pop(0) for symbol in symbols]
            symbols = list(b"".join(pairs))[: -(-count // 2**level)]
        return symbols

    def series(self, count):
        order, leak, shift, start = self.unsigned(), self.unsigned(), self.unsigned(), self.signed()
        self.used.update([f"order {min(order, 3)}", *["leak"] * bool(leak), *["shift"] * bool(shift)])
        dictionary = np.cumsum([self.signed() for _ in range(self.unsigned())], dtype=np.int64).tolist()
        low = self.bits((count * shift + 7) // 8)
        residuals = []
        for i, symbol in enumerate(self.symbols(count)):
            self.used.update(["escape"] if symbol >= len(dictionary) else [])
            high = dictionary[symbol] if symbol < len(dictionary) else self.signed()
            residuals.append(wrap(high * 2**shift + int("0" + low[i * shift : (i + 1) * shift][::-1], 2)))
        for _ in range(order - 1):
            residuals = np.cumsum(np.array(residuals, np.int64)).tolist()
        values, total = [], 0
        for residual in residuals:
            values.append(wrap(start + (total >> leak if order else 0) + residual))
            total = wrap(total + residual)
        return values


def decode(chunk, used=None):
    used = set() if used is None else used
    count, checksum = struct.unpack("<II", chunk[-8:])
    assert chunk[:2] == b"\xc3\x01" and crc32c(chunk[:-4]) == checksum
    dtype, mapping = np.dtype("<" + TYPES[chunk[2]]), chunk[3]
    used.add(f"mapping {mapping}")
    if mapping == 0:
        return np.frombuffer(chunk[4:-8], dtype)
    body = Body(chunk[4:-8], used)
    term, runs = body.unsigned(), body.unsigned()
    levels = body.series(term) if mapping == 2 else None
    lengths = body.series(runs) if runs else 1
    used.update(["runs"] if runs else [])
    integers = np.repeat(np.array(body.series(runs or count), np.int64), lengths)
    assert body.at == len(body.data) and integers.size == count
    if mapping == 4:
        return (integers * np.uint64(term).view(np.float64)).astype(dtype)
    if mapping == 1:
        words = integers << term
    else:
        words = np.array([levels[n] if mapping == 2 else ring_pixel(n, term) for n in integers.tolist()])
    return words.astype(f"<i{dtype.itemsize}").view(dtype)
